"""A fork while another thread is in the middle of a call."""

import os
import signal
import threading

import headfirst
import pytest
from harness import eventually


def in_a_child(work):
    if (child := os.fork()) == 0:
        signal.alarm(30)
        try:
            work()
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1]


@pytest.mark.parametrize("inherit", [False, True])
def test_a_child_can_use_the_arena_and_client_that_a_thread_was_calling(daemon, inherit):
    """Each refusal takes half a second, as the daemon waits for a reader to close."""
    with headfirst.connect(daemon.dir, inherit=inherit) as client, \
            headfirst.connect(daemon.dir) as watcher:
        arena, statuses = client.arena(), []
        block = watcher.allocate("12MiB")
        watcher.publish("frame", block)

        def fork():
            eventually(lambda: watcher.stats().waiting_calls == 1)
            statuses.append(in_a_child(lambda: (arena.zeros(4), client.close())))

        readers = [watcher.open_block("frame") for _ in range(200)]
        watcher.unpublish("frame")
        block.free()
        thread = threading.Thread(target=fork)
        thread.start()
        while thread.is_alive() and len(readers) > 1:
            readers.pop().free()
            watcher.stats()
            with pytest.raises(MemoryError):
                arena.empty(12 << 20, "u1")
        assert statuses == [0]
