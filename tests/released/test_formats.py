"""The files of every released format version open whole."""

import gzip
import json
import random
import time

import headfirst
import pytest
from harness import BIN, ROOT

FIXTURES = ROOT / "tests/fixtures"
each_fixture = pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("format-*")),
                                       ids=lambda path: path.name)


def version(directory):
    return (directory / "ledger").read_bytes()[8]


def unpack(fixture, directory):
    directory.mkdir(0o700)
    for name in ("ledger", "region"):
        (directory / name).write_bytes(gzip.decompress((fixture / f"{name}.gz").read_bytes()))


def assert_whole(daemon, fixture):
    rows = json.loads((fixture / "layout.json").read_text())
    assert daemon.json("layout")["rows"] == rows and daemon.json("verify")["ok"]
    before = gzip.decompress((fixture / "region.gz").read_bytes())
    after = (daemon.dir / "region").read_bytes()
    for row in rows:  # A sparse region gives back the pages of free blocks.
        kept = slice(row["position"], row["offset"] + row["size"] * (not row["free"]))
        assert after[kept] == before[kept]


@each_fixture
def test_the_layout_is_kept_through_two_starts(start, shm, fixture):
    unpack(fixture, shm / "dir")
    for _ in range(2):
        daemon = start()
        assert_whole(daemon, fixture)
        daemon.kill()


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_names_are_kept(start, shm, name):
    unpack(FIXTURES / name, shm / "dir")
    daemon = start()
    assert daemon.call("Open", {"pid": 9, "name": "kept"})["metadata"] == "bWV0YQ=="


def test_version_2_keeps_messages_jobs_and_what_is_read_only(start, shm):
    unpack(FIXTURES / "format-2", shm / "dir")
    daemon = start()
    jobs, kept = daemon.json("names")["names"]
    assert (jobs["maxsize"], jobs["messages"], jobs["jobs"], kept["readonly"]) == (5, 1, 1, True)
    daemon.cli("release", 3, check=True)
    first, second = (daemon.call("Get", {"pid": 9, "queue": "jobs"}) for _ in range(2))
    assert (first["metadata"], first["deliveries"]) == ("b3V0", 2)
    assert [(block["length"], block["readonly"]) for block in second["blocks"]] == [
        ("299", True), ("104", False)]


@pytest.mark.parametrize("starts", [1, 2])
def test_version_2_keeps_barriers_locks_and_what_attached_owners_got(start, shm, starts):
    """The worker has a lock, a job, and a message that it took but has yet to acknowledge."""
    unpack(FIXTURES / "format-2-attached", shm / "dir")
    for _ in range(starts - 1):
        start().kill()
    daemon = start()
    held, items, marked, step = daemon.json("names")["names"]
    assert (items["maxsize"], items["messages"], items["jobs"]) == (4, 1, 1)
    assert (step["kind"], step["parties"], step["readers"]) == ("BARRIER", 3, 2)
    assert held["holder"]["label"] == "worker" and not marked["holder"]["attached"]
    daemon.cli("release", "--owner-id", held["holder"]["id"], "--even-if-alive", check=True)

    with headfirst.connect(daemon.dir) as client:
        for name, label in [("held", "worker"), ("marked", "dead")]:
            with pytest.raises(headfirst.PeerDied) as died:
                client.lock(name).acquire(30)
            assert died.value.owner.label == label
        queue = client.queue("items")
        for expected in [("job", [1, 2, 3], 2), ("waiting", [1, 2, 3], 1)]:
            job = queue.job(30)
            assert (job.item[0], job.item[1].tolist(), job.deliveries) == expected
            job.ack()
        assert client.stats().queued_messages == 0
        barrier = client.barrier("step", 3)
        barrier.resize(1)
        barrier.wait(30)


def test_version_3_keeps_the_identity_failed_jobs_and_pipes(start, shm):
    unpack(FIXTURES / "format-3", shm / "dir")
    daemon = start()
    assert daemon.call("GetQueue", {"queue": "jobs"})["maxDeliveries"] == 1
    with headfirst.connect(daemon.dir) as client:
        assert client._region[2] == 1133178641131
        jobs = client.queue("jobs")
        assert (jobs.failed.get(0), jobs.get(0).tolist()) == ("fails", [1, 2, 3])
        assert client.pipe("edge").recv_bytes(timeout=0) == b"waits"


@pytest.mark.parametrize("starts", [1, 2])
def test_version_3_keeps_what_attached_owners_got(start, shm, starts):
    """The worker has a job, and a message that it was sent but has yet to take."""
    unpack(FIXTURES / "format-3-attached", shm / "dir")
    for _ in range(starts - 1):
        start().kill()
    daemon = start()
    names = {listed["name"]: listed for listed in daemon.json("names")["names"]}
    assert (names["jobs"]["max_deliveries"], names["edge"]["ring_bytes"]) == (1, 256)
    near, far = names["edge"]["ends"]
    assert (near["owner"]["label"], far["owner"]["label"]) == ("worker", "other")
    assert near["unread_bytes"] > 0 and far["unread_bytes"] == 0

    with headfirst.connect(daemon.dir) as client:
        assert client.barrier("step", 3).broken
        daemon.cli("release", "--owner-id", near["owner"]["id"], "--even-if-alive", check=True)
        jobs = client.queue("jobs")
        assert [jobs.failed.get(0), jobs.get(0), jobs.get(0)] == ["taken", "tentative", "waiting"]
        assert client.open_or_create("state", 3, "i4").tolist() == [1, 2, 3]


@each_fixture
def test_a_kill_during_the_migration_loses_nothing(start, shm, spawn, fixture):
    """Every other kill comes as the version changes, and the rest at a random moment before."""
    old, new = gzip.decompress((fixture / "ledger.gz").read_bytes())[8], version(start().dir)
    if old == new:
        pytest.skip("this is today's format")
    choose, took = random.Random(1), 0
    for attempt in range(12):
        directory = shm / str(attempt)
        unpack(fixture, directory)
        begun = time.monotonic()
        limit = choose.uniform(0, took) if attempt % 2 else 60
        victim = spawn(BIN / "headfirstd", "--dir", directory)
        while version(directory) == old and time.monotonic() < begun + limit:
            assert victim.poll() is None
        victim.kill()
        took = time.monotonic() - begun
        victim.wait()
        assert_whole(start(directory=directory), fixture)
        assert version(directory) == new
