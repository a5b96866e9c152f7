"""What the workers of test_multiprocessing.py run. Spawned ones must be able to import it."""

import signal


def double(array):
    array *= 2
    return array[1:]


def make(client, queue):
    queue.put(client.array([1, 2, 3]))


def hoard(client, inbox, outbox):
    held = [inbox.get(), client.zeros(100), client.arena().zeros(100)]
    outbox.put(held[1])
    signal.pause()


def total_when_told(array, go, results):
    go.wait()
    results.put(int(array.sum()))
