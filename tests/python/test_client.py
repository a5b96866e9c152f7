import os
import re
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import headfirst
import numpy as np
import pytest
from harness import BUILD, ROOT, eventually, read_line, run

PYTHON = {**os.environ, "PYTHONPATH": str(BUILD / "python")}


def test_errors_are_the_ordinary_ones(client, shm):
    client.publish("taken", client.zeros(1))
    for error, call in [
        (MemoryError, lambda: client.empty(1 << 70)),
        (MemoryError, lambda: client.arena().empty(1 << 30)),
        (KeyError, lambda: client.open("absent")),
        (TimeoutError, lambda: client.open("absent", wait=0.01)),
        (PermissionError, lambda: headfirst.connect().unpublish("taken")),
        (FileExistsError, lambda: client.publish("taken", client.zeros(1))),
        (ValueError, lambda: client.allocate(-1)),
        (ValueError, lambda: client.allocate(8, alignment=3)),
        (ConnectionError, lambda: headfirst.connect(shm)),
    ]:
        with pytest.raises(error):
            call()
    client.close()
    with pytest.raises(ValueError, match="closed"):
        client.stats()


def test_other_threads_run_while_one_waits(client):
    opened = []
    waiter = threading.Thread(target=lambda: opened.append(client.open("late", wait=True)))
    waiter.start()
    eventually(lambda: client.stats().waiting_calls == 1)
    client.publish("late", client.array([1, 2]))
    waiter.join()
    assert opened[0].tolist() == [1, 2]


def test_ctrl_c_ends_a_wait(client, spawn):
    waiter = spawn(sys.executable, "-c", """if True:
        import headfirst, signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        client = headfirst.connect()
        try:
            client.open("never", wait=True)
        except KeyboardInterrupt:
            print(len(client.allocate(3)))""", env={**PYTHON, "HEADFIRST_DIR": client.dir})
    eventually(lambda: client.stats().waiting_calls == 1)
    waiter.send_signal(signal.SIGINT)
    assert read_line(waiter) == "3\n"


def test_exiting_while_other_threads_call(client):
    run(sys.executable, "-c", """if True:
        import headfirst, threading
        client = headfirst.connect()
        def churn():
            while True:
                client.zeros(10)
        for job in churn, lambda: client.open("never", wait=True):
            threading.Thread(target=job, daemon=True).start()
        while not client.stats().waiting_calls:
            pass""", env={**PYTHON, "HEADFIRST_DIR": client.dir}, check=True)


def test_handing_over_leaves_the_senders_views_valid(client):
    other = headfirst.connect()
    mine = client.array([[1, 2], [3, 4]])
    receipt = client.transfer(mine, owner_id=other.identify().id)
    theirs = other.adopt(receipt)
    with pytest.raises(ValueError, match="adopted already"):
        other.adopt(receipt)
    assert theirs.tolist() == [[1, 2], [3, 4]]
    assert [row.owner.id for row in client.layout() if not row.free] == [other.identify().id]
    del theirs
    assert other.stats().used_blocks == 1
    del mine
    assert client.stats().used_blocks == 0

    client.publish("job", client.array([5]), keep=True)
    assert other.open("job", take=True).tolist() == [5]
    eventually(lambda: client.stats().used_blocks == 0)


def test_batches_resizing_and_arenas(client):
    blocks = client.allocate_many(range(1, 101), alignment=64)
    memoryview(blocks[2])[:] = b"abc"
    blocks[2].resize(10_000)
    assert bytes(blocks[2])[:3] == b"abc" and client.stats().used_blocks == 100
    client.free_many(blocks)
    with client.arena() as arena:
        arrays = [arena.array([i]) for i in range(100)]
        assert [int(array[0]) for array in arrays] == list(range(100))
        assert client.stats().used_blocks == 1 and arena.used_bytes >= 800
        del arrays
        arena.trim()
        assert (arena.held_bytes, client.stats().used_blocks) == (0, 0)
    assert client.verify().ok and "used_blocks=0" in repr(client.stats())


def test_serve_cleans_up_however_it_ends(spawn):
    with headfirst.serve("1M") as client:
        array = client.array([1])
    assert not client.dir.exists() and "HEADFIRST_DIR" not in os.environ and array[0] == 1
    with pytest.raises(RuntimeError, match="not a size"), headfirst.serve("much"):
        pass
    script = spawn(sys.executable, "-uc", """if True:
        import headfirst
        with headfirst.serve() as client:
            print(client.dir)
            input()""", env=PYTHON)
    directory = Path(read_line(script).strip())
    assert directory.exists()
    script.kill()
    eventually(lambda: not directory.exists())


def test_serve_works_without_with():
    first, second = headfirst.serve(), headfirst.serve()
    assert first.zeros(3).tolist() == [0] * 3 and headfirst.connect().dir == second.dir
    first.close()
    assert not first.dir.exists() and headfirst.connect().dir == second.dir
    second.close()
    assert not second.dir.exists() and "HEADFIRST_DIR" not in os.environ


def test_serve_without_with_lasts_until_the_workers_have_ended():
    done = run(sys.executable, "-c", """if True:
        import headfirst, multiprocessing, multiprocessing.util, os
        reader, writer = os.pipe()
        def work():
            os.read(reader, 1)
            print(headfirst.connect().dir)
        multiprocessing.util.Finalize(None, os.write, (writer, b"x"), exitpriority=0)
        headfirst.serve()
        multiprocessing.get_context("fork").Process(target=work).start()""", env=PYTHON, check=True)
    assert done.stdout.startswith("/dev/shm/") and not Path(done.stdout.strip()).exists()


@pytest.mark.parametrize("size, least", [(1e6 + 0.5, 1_000_001), (np.int32(12_012), 12_012),
                                         (np.float32(2e4), 20_000), ("1e5", 100_000),
                                         ("0.001GB", 1_073_741)])
def test_sizes_are_rounded_up(size, least):
    with headfirst.serve(size) as client:
        assert least <= client.stats().region_bytes <= least + 4096
        assert [len(client.allocate(n)) for n in (2.5, "1K")] == [3, 1024]


def test_arrays_can_wait_for_room(client):
    hog, made = client.empty(10 << 20, "u1"), []
    for make in client.empty, client.zeros, client.arena().empty:
        with pytest.raises(TimeoutError):
            make(10 << 20, "u1", wait=0.01)
    waiter = threading.Thread(target=lambda: made.append(
        client.array(np.ones(10 << 20, "u1"), wait=True)))
    waiter.start()
    eventually(lambda: client.stats().waiting_calls == 1)
    del hog
    waiter.join()
    assert made[0].all()


@pytest.mark.parametrize("wait", [lambda client: client.open("never", wait=True),
                                  lambda client: client.empty(10 << 20, "u1", wait=True)])
def test_closing_a_client_ends_its_waits(client, wait):
    other = headfirst.connect()
    hog = other.empty(10 << 20, "u1")
    with ThreadPoolExecutor(1) as threads:
        waiter = threads.submit(wait, other)
        eventually(lambda: client.stats().waiting_calls == 1)
        other.close()
        assert "closed" in str(waiter.exception(60))
    del hog
    eventually(lambda: client.stats().used_blocks == 0)


def test_remedies_are_for_python(client, shm):
    with headfirst.serve(quota="1K") as limited:
        for call in (lambda: client.empty(1 << 30), lambda: limited.empty(1000),
                     lambda: headfirst.connect(shm), lambda: headfirst.serve("1T"),
                     lambda: headfirst.serve("much"), lambda: headfirst.serve(colour=1)):
            with pytest.raises(Exception, match="headfirst.serve") as raised:
                call()
            assert not re.search("--help|start headfirstd", str(raised.value))
    with pytest.raises(KeyError, match="a --size"):
        client.open("a --size")


def test_the_particle_example(tmp_path):
    done = run(sys.executable, ROOT / "client/python/examples/particles.py", "--steps", 30,
               cwd=tmp_path, env=PYTHON, check=True)
    assert "equals a single process's" in done.stdout and (tmp_path / "particles.png").exists()


def test_serve_as_a_decorator_gives_each_call_a_daemon_of_its_own():
    before = os.environ.get("HEADFIRST_DIR")

    @headfirst.serve(quota="1M")
    def directories(depth, *, fail=False):
        with headfirst.connect() as client:
            assert client.stats().quota_bytes == 1 << 20
            if fail:
                raise LookupError(client.dir)
            return [client.dir, *(directories(depth - 1) if depth else [])]

    assert os.environ.get("HEADFIRST_DIR") == before
    assert directories.__name__ == "directories"
    with pytest.raises(LookupError) as failure:
        directories(0, fail=True)
    used = {*directories(1), *directories(0), *failure.value.args}
    assert len(used) == 4
    assert not any(directory.exists() for directory in used)
    assert os.environ.get("HEADFIRST_DIR") == before
