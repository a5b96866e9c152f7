"""The files of every released format version open whole."""

import gzip
import json
import random
import time

import pytest
from harness import BIN, ROOT

FIXTURES = ROOT / "tests/fixtures"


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


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("format-*")), ids=lambda path: path.name)
def test_the_layout_and_the_names_are_kept(start, shm, fixture):
    unpack(fixture, shm / "dir")
    daemon = start()
    assert_whole(daemon, fixture)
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


def test_a_kill_during_the_migration_loses_nothing(start, shm, spawn):
    """Every other kill comes as the version changes, and the rest at a random moment before."""
    choose, fixture, took = random.Random(1), FIXTURES / "format-1", 0
    for attempt in range(12):
        directory = shm / str(attempt)
        unpack(fixture, directory)
        begun = time.monotonic()
        limit = choose.uniform(0, took) if attempt % 2 else 60
        victim = spawn(BIN / "headfirstd", "--dir", directory)
        while (directory / "ledger").read_bytes()[8] == 1 and time.monotonic() < begun + limit:
            assert victim.poll() is None
        victim.kill()
        took = time.monotonic() - begun
        victim.wait()
        assert_whole(start(directory=directory), fixture)
        assert (directory / "ledger").read_bytes()[8] == 2
