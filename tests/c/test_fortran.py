"""The Fortran module, with Python on the other side."""

import ctypes
import multiprocessing
import signal
import sys

import headfirst
import numpy as np
import pytest
from harness import BIN, BUILD, ROOT, run
from plate import plate_after

PEER = BIN / "fortran_peer"
pytestmark = pytest.mark.skipif(not PEER.exists(), reason="gfortran was not there at the build")


@pytest.fixture
def client():
    with headfirst.serve() as served:
        yield served


def test_each_type_and_rank_arrives_in_fortrans_order(client):
    wrong_rank, too_large = run(PEER, "publish", check=True).stdout.splitlines()
    assert wrong_rank.startswith("1 the shape is of rank 2, but the pointer is of rank 1")
    assert too_large.startswith("2 no room")
    for rank, dtype in enumerate("i1 i2 i4 i8 f4 f8 c8 c16".split()):
        array = client.open(dtype)
        assert (array.dtype, array.ndim) == (dtype, rank % 7 + 1)
        assert array.ravel("F").tolist() == list(range(1, 25))
    assert client.open("i4").shape == (2, 3, 4) and client.stats().used_blocks == 8


@pytest.mark.parametrize("make, task, shown", [
    (np.asfortranarray, "open", "2 3 3 4 5\n"),
    (np.array, "open-transposed", "3 2 1 4\n"),
    (np.array, "open", 'make it with order="F", or pass transposed=.true.'),
    (np.asfortranarray, "open-transposed", "leave out transposed"),
    (np.float32, "open", "the array is float32 of rank 2, but the pointer is float64 of rank 2"),
    (lambda grid: grid.astype(">f8"), "open", "byte order"),
])
def test_a_pointer_has_the_arrays_elements_or_is_refused(client, make, task, shown):
    client.publish("grid", make(np.arange(6.0).reshape(2, 3)))
    assert shown in run(PEER, task, check=True).stdout


@pytest.mark.parametrize("maker", ["Python", "Fortran"])
def test_either_side_makes_the_array_that_both_open(client, maker):
    if maker == "Python":
        client.open_or_create("grid", (2, 3), order="F")
    for _ in range(2):
        assert run(PEER, "open-or-create", check=True).stdout == ""
    assert client.open_or_create("grid", (2, 3), order="F").tolist() == [[0, 0, 0], [2, 0, 0]]
    with pytest.raises(ValueError, match="another order"):
        client.open_or_create("grid", (2, 3))


@pytest.mark.parametrize("shape, dtype, order, shown", [
    ((3, 2), "f8", "F", "has shape (3, 2) of float64, and not shape (2, 3) of float64"),
    ((2, 3, 1), "f8", "F", "has shape (2, 3, 1) of float64"),
    ((2, 3), "i8", "F", "has shape (2, 3) of int64"),
    ((2, 3), "f8", "C", "in another order"),
    ((2, 4), "f8", "F", "has shape (2, 4) of float64"),
])
def test_open_or_create_refuses_another_array(client, shape, dtype, order, shown):
    client.open_or_create("grid", shape, dtype, order)
    assert shown in run(PEER, "open-or-create", check=True).stdout


def test_a_view_with_gaps_is_refused(client):
    client.publish("grid", client.zeros((4, 4), order="F")[1:3, 1:3])
    assert "gaps" in run(PEER, "open", check=True).stdout


def test_a_failure_without_stat_stops_the_program(client):
    done = run(PEER, "unchecked")
    assert done.returncode == 1
    assert done.stderr.startswith("headfirst: nothing is published as")


def test_it_survives_a_killed_peer(client):
    def hold():
        with client.lock("totals"):
            step = client.barrier("step", 2)
            step.wait()
            signal.raise_signal(signal.SIGKILL)

    victim = multiprocessing.get_context("fork").Process(target=hold)
    victim.start()
    assert run(PEER, "survive", check=True).stdout == f"T {victim.pid}\nT\nT -1\n0\nT\n"


def test_arrays_go_both_ways_through_queues(client):
    jobs, results = client.queue("jobs"), client.queue("results")
    first = client.array([1, 2, 3])
    for item in (first, client.array([7]), "not an array"):
        jobs.put(item)
    assert "stays there" in run(PEER, "double", check=True).stdout
    assert first.tolist() == results.get(timeout=0).tolist() == [2, 4, 6]
    assert (results.get(timeout=0).tolist(), jobs.get(timeout=0)) == ([7], "not an array")


def test_a_failed_job_is_set_aside(client):
    jobs = client.queue("jobs")
    jobs.put(client.array([7]))
    run(PEER, "fail", check=True)
    assert jobs.get(timeout=0).tolist() == [7]


def test_arrays_sections_and_scalars_go_through_a_pipe(daemon, spawn):
    library, limit = ctypes.CDLL(BUILD / "lib/libheadfirst.so"), ctypes.c_double(30)
    client, pipe, length = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_size_t()
    buffer = ctypes.create_string_buffer(1 << 16)

    def receive(dtype):
        assert library.hf_pipe_receive(pipe, buffer, ctypes.c_size_t(len(buffer)), limit,
                                       ctypes.byref(length)) == 0
        return np.frombuffer(buffer.raw[:length.value], dtype).tolist()

    assert library.hf_connect(bytes(daemon.dir), ctypes.byref(client)) == 0
    assert library.hf_pipe_open(client, b"edge", ctypes.c_size_t(4096), ctypes.byref(pipe)) == 0
    peer = spawn(PEER, "pipe", env=daemon.env)
    for dtype in "i1 i2 i4 i8 f4 f8 c8 c16".split():
        assert receive(dtype) == [1, 2]
    assert receive("i4") == []
    for sent in (np.arange(1.0, 5.0), np.arange(5000, dtype="i4"), np.int32(4000)):
        assert library.hf_pipe_send(pipe, sent.tobytes(), ctypes.c_size_t(sent.nbytes), limit) == 0
    assert receive("f8") == [0, 1, 0, 0, 2, 0, 0, 3, 0, 0, 4, 0]
    assert (receive("f8"), receive("i4")) == ([4, 2], list(range(4000)))
    library.hf_pipe_close(pipe)
    library.hf_disconnect(client)
    too_small, *rest = peer.communicate(timeout=30)[0].splitlines()
    assert too_small.startswith("32 1 7 7 the message has 32 bytes and not 8: it stays")
    assert rest == ["1", "F T", "T T", "T"]


def test_the_coupled_example_equals_numpy(tmp_path):
    run(sys.executable, ROOT / "client/examples/coupled/plotter.py", BIN / "solver", "--save",
        "last.npy", cwd=tmp_path, env={"PYTHONPATH": BUILD / "python"}, check=True)
    assert (tmp_path / "coupled.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(np.load(tmp_path / "last.npy"), plate_after(6 * 400), atol=1e-12)
