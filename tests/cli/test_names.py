"""`names` and `unpublish`, and the processes that they show waiting."""

import time

import pytest
from harness import BIN, eventually, read_line, run, tool

HOSTILE = '\x1b[2J"\\\n'


@pytest.fixture
def party(daemon, spawn):
    """Starts a process that has a barrier, lock or queue open, and maybe waits on it."""
    def start_party(kind, name, wait=True, prefix=()):
        process = spawn(*prefix, BIN / "party", kind, name, env=daemon.env)
        process.own_pid = int(read_line(process))
        if wait:
            print(file=process.stdin, flush=True)
        return process

    return start_party


def names(daemon):
    return {info["name"]: info for info in daemon.json("names")["names"]}


def waiters(daemon):
    return {name: [owner["pid"] for owner in info["waiters"]]
            for name, info in names(daemon).items() if info["waiters"]}


def rows(daemon):
    return [" ".join(line.split()) for line in daemon.cli("names", check=True).stdout.splitlines()]


def publish(daemon, name, **options):
    offset = daemon.json("alloc", 64, "--pid", 42)["offset"]
    daemon.call("Publish", {"pid": 42, "offset": offset, "name": name, **options})


def test_names_shows_each_kind_and_who_waits(daemon, party):
    assert rows(daemon) == ["name kind open state waiting"] and names(daemon) == {}
    publish(daemon, "grid")
    daemon.call("Put", {"pid": 1, "queue": "results"})
    holder = party("lock", "totals")
    assert read_line(holder) == "OK\n"
    idle = party("barrier", "step", wait=False).pid
    step, totals, jobs = (party(*words).pid for words in
                          [("barrier", "step"), ("lock", "totals"), ("queue", "jobs")])
    eventually(lambda: waiters(daemon) == {"step": [step], "totals": [totals], "jobs": [jobs]})
    assert rows(daemon)[1:] == [
        "grid block 0 64 bytes, of 42",
        f"jobs queue 1 messages 0, jobs 0 {jobs} party",
        "results queue 0 messages 1, jobs 0",
        f"step barrier 2 parties 3, missing {idle} party, 1 that have not opened it {step} party",
        f"totals lock 2 held by {holder.pid} party {totals} party",
    ]
    holder.kill()
    eventually(lambda: rows(daemon)[-1] == f"totals lock 1 held by {holder.pid} (gone)")


def test_names_shows_the_ends_of_a_pipe(daemon, party):
    first = party("pipe", "edge")
    assert read_line(first) == "OK\n"
    assert rows(daemon)[1:] == [f"edge pipe 1 {first.pid} party sent 16 unread bytes, unused"]
    first_id = names(daemon)["edge"]["ends"][0]["owner"]["id"]
    second = party("pipe", "edge", wait=False)
    first.kill()
    eventually(lambda: rows(daemon)[1:] == [
        f"edge pipe 1 owner {first_id} (gone) sent 16 unread bytes, {second.pid} party"])
    assert daemon.json("stats")["pipes"] == 1


def test_names_reads_every_page(daemon, spawn):
    maker = spawn(BIN / "party", "locks", 2100, env=daemon.env)
    read_line(maker)
    assert list(names(daemon)) == sorted(map(str, range(2100)))
    assert len(rows(daemon)) == 2101


def test_a_name_stays_text(daemon):
    publish(daemon, HOSTILE)
    assert list(names(daemon)) == [HOSTILE]
    shown = daemon.cli("names").stdout + daemon.cli("unpublish", HOSTILE, "--pid", 42).stdout
    assert "\x1b" not in shown and shown.count("\n") == 3 and names(daemon) == {}


def test_unpublish_is_for_the_owner_or_the_admin(daemon):
    for name in ("a", "b"):
        publish(daemon, name)
    refused = daemon.cli("unpublish", "a")
    assert refused.returncode == 1 and "--force" in refused.stderr and len(names(daemon)) == 2
    daemon.cli("unpublish", "a", "--pid", 42, check=True)
    assert daemon.json("unpublish", "b", "--force") == {}
    assert names(daemon) == {} and daemon.json("stats")["used_blocks"] == 2
    for name, words in [("a", "a"), ("", "name"), ("\udcff", "UTF-8")]:
        refused = daemon.cli("unpublish", name)
        assert refused.returncode == 1 and words in refused.stderr


def test_unpublish_discards_only_what_nobody_uses(daemon, party):
    publish(daemon, "kept", keep=True)
    daemon.cli("release", 42, check=True)
    for _ in range(3):
        daemon.call("Put", {"pid": 1, "queue": "left"})
    for name in ("kept", "left"):
        daemon.cli("unpublish", name, check=True)
    assert daemon.json("stats")["used_blocks"] == 0
    for kind in ("barrier", "lock", "queue"):
        party(kind, kind, wait=False)
        refused = daemon.cli("unpublish", kind, "--force")
        assert refused.returncode == 1 and "in use" in refused.stderr
    assert len(names(daemon)) == 3


def test_a_death_is_heard_between_processes_that_are_each_pid_1(daemon, party):
    unshare = [tool("unshare"), "--map-current-user", "--pid", "--kill-child"]
    if (tried := run(*unshare, "true")).returncode != 0:
        pytest.skip(f"PID namespaces are not allowed here: {tried.stderr}")
    victim = party("barrier", "step", wait=False, prefix=unshare)
    survivors = [party("barrier", "step", prefix=unshare) for _ in range(2)]
    assert [process.own_pid for process in (victim, *survivors)] == [1, 1, 1]
    eventually(lambda: len(waiters(daemon).get("step", [])) == 2)
    victim_id = min(usage["owner"]["id"] for usage in daemon.json("owners")["owners"])

    killed = time.monotonic()
    victim.kill()
    heard = [read_line(survivor) for survivor in survivors]
    print(f"both had heard after {1000 * (time.monotonic() - killed):.1f} ms")
    assert all(line.startswith("PeerDied") and f"(owner {victim_id})" in line for line in heard)
