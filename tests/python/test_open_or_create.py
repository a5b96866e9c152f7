import multiprocessing
import os
import signal

import numpy as np
import pytest

import headfirst
from harness import eventually

fork = multiprocessing.get_context("fork")


def test_it_is_made_of_zeros_and_outlives_its_maker(daemon):
    with headfirst.connect(daemon.dir) as maker:
        maker.empty(4096, "u1")[:] = 255
        made = maker.open_or_create("state", (3, 5), order="F")
        assert not made.any() and made.flags.f_contiguous
        made[2, 1] = 7
        del made
    with headfirst.connect(daemon.dir) as client:
        eventually(lambda: len(client.owners()) <= 1)
        assert client.open_or_create("state", (3, 5), order="F")[2, 1] == 7
        assert client.open("state")[2, 1] == 7
    assert [entry["name"] for entry in daemon.json("names")["names"]] == ["state"]


@pytest.mark.parametrize("shape, dtype", [((), int), (0, float), ((2, 0), "u1"), (3, "U"),
                                          (2, (float, 3)), (4, [("a", "i2"), ("b", "f8", 2)])])
def test_it_takes_what_zeros_takes(daemon, shape, dtype):
    expected = np.zeros(shape, dtype)
    with headfirst.connect(daemon.dir) as client:
        for _ in range(2):
            array = client.open_or_create("state", shape, dtype)
            assert (array.shape, array.dtype) == (expected.shape, expected.dtype)


@pytest.mark.parametrize("other", [((3, 2),), ((2, 4),), ((2, 3), int), ((2, 3), float, "F")])
def test_another_shape_type_or_order_is_an_error_and_changes_nothing(daemon, other):
    with headfirst.connect(daemon.dir) as client:
        client.open_or_create("state", (2, 3))[:] = 1
        with pytest.raises(ValueError, match=r"state. has shape \(2, 3\) of float64.*unpublish it"):
            client.open_or_create("state", *other)
        assert client.open("state").sum() == 6


def test_a_name_of_another_kind_is_an_error(daemon):
    with headfirst.connect(daemon.dir) as client, pytest.raises(FileExistsError, match="queue"):
        queue = client.queue("state")
        client.open_or_create(queue.name, 1)


def test_racers_share_one_array_although_two_would_not_fit(daemon):
    def race(rank):
        with headfirst.connect(daemon.dir) as client:
            client.barrier("start", 6).wait()
            client.open_or_create("state", 12 << 20, "u1")[rank] = 1

    racers = [fork.Process(target=race, args=(rank,)) for rank in range(6)]
    for racer in racers:
        racer.start()
    for racer in racers:
        racer.join()
    assert [racer.exitcode for racer in racers] == [0] * 6
    with headfirst.connect(daemon.dir) as client:
        assert client.open("state").sum() == 6


def test_a_maker_that_is_killed_holds_nobody_up(start):
    daemon = start("--size", "auto")
    maker = fork.Process(target=lambda: headfirst.connect(daemon.dir).open_or_create("a", 1 << 25))
    with headfirst.connect(daemon.dir) as client:
        maker.start()
        eventually(lambda: client.stats().used_bytes > 1 << 25)
        os.kill(maker.pid, signal.SIGKILL)
        assert not client.open_or_create("a", 1 << 25).any()
        maker.join()
