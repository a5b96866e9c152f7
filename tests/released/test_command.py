"""The released commands, flags, defaults, exit codes and JSON keys of headfirst."""

import json
import os
import pty
import re

import pytest
from harness import BIN, read_line, run

OWNER = "id pid label attached"
USAGE = "owner blocks bytes references"
STATS = """region_bytes used_bytes free_bytes overhead_bytes used_blocks free_blocks
    largest_allocatable_bytes external_fragmentation_bytes policy head_reserve_percent owners
    published_names open_references waiting_calls quota_bytes ledger_bytes peak_used_bytes
    allocations refusals frees unallocated_frees segfaults reclaimed_owners reclaimed_blocks
    damaged_headers"""
LOAD = """clients workload way seconds allocations frees operations_per_second refusals
    damaged_blocks lost_blocks leaked_blocks used_bytes free_bytes external_fragmentation_bytes
    p50_ns p99_ns p999_ns histogram_ns failed_clients"""
REPLAY = """fits region_bytes policy head_reserve_percent held_by_others_bytes allocations refusals
    frees peak_bytes at_peak seconds ops_per_second"""


def has(record, keys="", **values):
    assert set(keys.split()) - record.keys() == set()
    assert {key: record.get(key) for key in values} == values


def test_alloc(daemon):
    block = daemon.json("alloc", 100)
    has(block, "offset id", size=104)
    has(block["owner"], OWNER, pid=os.getpid(), attached=False)
    for flag in ("--alignment", "--align"):
        block = daemon.json("alloc", "1K", flag, "4K", "--pid", 7, "--label", "solver", "--wait", 9)
        has(block["owner"], pid=7, label="solver")
        assert block["offset"] % 4096 == 0
    assert int(daemon.cli("alloc", 8, check=True).stdout) % 8 == 0
    assert daemon.cli("alloc", "1G").returncode == 1


@pytest.mark.parametrize("end", ["close", "kill"])
def test_alloc_hold(daemon, spawn, end):
    holder = spawn(BIN / "headfirst", "alloc", 8, "--hold", "--json", env=daemon.env)
    has(json.loads(read_line(holder))["owner"], pid=holder.pid, attached=True)
    assert daemon.json("stats")["used_blocks"] == 1
    holder.stdin.close() if end == "close" else holder.kill()
    assert holder.wait(30) == (0 if end == "close" else -9)
    daemon.await_stat("used_blocks", 0)


def test_free(daemon):
    mine, theirs, forced = (daemon.json("alloc", 8, "--pid", pid) for pid in (os.getpid(), 7, 7))
    for block, flags, code, result in [
            (mine, [], 0, "FREED"),
            (mine, [], 3, "UNALLOCATED"),
            (theirs, [], 3, "SEGFAULT"),
            (theirs, ["--pid", 7, "--id", forced["id"]], 3, "UNALLOCATED"),
            (theirs, ["--pid", 7, "--id", theirs["id"]], 0, "FREED")]:
        done = daemon.cli("free", block["offset"], *flags)
        assert (done.returncode, done.stdout) == (code, result + "\n")
    has(daemon.json("free", forced["offset"], "--force"), result="FREED")


def test_release(daemon):
    owners = [daemon.json("alloc", 8, "--pid", pid)["owner"] for pid in (7, 8, 9)]
    for pid, flags in [(7, [7]), (8, ["--pid", 8]), (9, ["--owner-id", owners[2]["id"]])]:
        released = daemon.json("release", *flags, "--even-if-alive")
        has(released, USAGE, blocks=1, bytes=8)
        has(released["owner"], OWNER, pid=pid)


def test_inspection(daemon):
    block = daemon.json("alloc", 8, "--pid", 7)
    has(daemon.json("stats"), STATS, used_bytes=8)
    layout = daemon.json("layout")
    has(layout, "rows next_page_token version")
    has(layout["rows"][0], "position left_offset free size owner id name readers",
        offset=block["offset"])
    has(daemon.json("owners")["owners"][0], USAGE, blocks=1)
    has(daemon.json("health"), status="SERVING")
    has(daemon.json("top", "--count", 1), STATS)
    assert daemon.cli("top", "--json", "--count", 2, "--interval", 0.01).stdout.count("\n") == 2
    for command in ("layout", "stats", "owners", "map", "verify", "health"):
        assert daemon.cli(command, check=True).stdout


def test_map(daemon):
    daemon.cli("alloc", "1M", "--pid", 7, check=True)
    picture = daemon.json("map")
    has(picture, "cells", cell_bytes=(16 << 20) // (64 * 16))
    has(picture["owners"][0], "symbol name", pid=7, blocks=1, bytes=1 << 20)
    assert len(daemon.json("map", "--width", 8, "--rows", 2)["cells"]) == 16


@pytest.mark.parametrize("setting, coloured", [([], True), (["NO_COLOR=1"], False)])
def test_no_color(daemon, spawn, setting, coloured):
    screen, terminal = pty.openpty()
    with open(screen, "rb", 0) as shown, open(terminal, "wb") as output:
        assert spawn("env", "-u", "NO_COLOR", *setting, BIN / "headfirst", "map", "--rows", 1,
                     env=daemon.env, stdout=output).wait(30) == 0
        assert (b"\x1b[" in shown.readline()) == coloured


def test_verify(daemon):
    block, _ = sorted((daemon.json("alloc", 8) for _ in range(2)), key=lambda b: b["offset"])
    has(daemon.json("verify"), ok=True, damaged=[], damaged_count=0)
    with open(daemon.dir / "region", "r+b") as region:
        os.pwrite(region.fileno(), b"x" * 16, block["offset"] + 8)
    done = daemon.cli("verify", "--json")
    assert done.returncode == 3
    has(json.loads(done.stdout)["damaged"][0], "position block victim")


@pytest.mark.since_f663c2c
def test_names_and_unpublish(daemon):
    for name, flags in [("own", ["--pid", 7]), ("forced", ["--force"])]:
        block = daemon.json("alloc", 8, "--pid", 7)
        daemon.call("Publish", {"pid": 7, "offset": block["offset"], "name": name})
        listed, = daemon.json("names")["names"]
        has(listed, "block readers parties holder maxsize messages jobs waiters", name=name,
            kind="BLOCK", readonly=False)
        assert name in daemon.cli("names", check=True).stdout
        assert daemon.cli("unpublish", name).returncode == 1
        assert daemon.json("unpublish", name, *flags) == {}


@pytest.mark.since_f663c2c
def test_lanes_and_sparse_regions(daemon):
    has(daemon.json("stats"), "open_lanes barriers locks queues queued_messages resident_bytes")
    has(daemon.json("map"), left_out=[])
    has(daemon.json("load", "--seconds", 0.05, "--no-lanes"), failed_clients=0)


@pytest.mark.since_0659cd3
def test_what_is_shown_of_pipes_and_failed_jobs(daemon):
    headfirst = pytest.importorskip("headfirst")
    with headfirst.connect(daemon.dir) as client, client.pipe("pipe", 256):
        jobs = client.queue("jobs", max_deliveries=2)
        names = {listed["name"]: listed for listed in daemon.json("names")["names"]}
        has(daemon.json("stats"), pipes=1)
    has(names[jobs.name], max_deliveries=2)
    has(names["pipe"], kind="PIPE", ring_bytes=256)
    has(names["pipe"]["ends"][0], "owner", gone=False, unread_bytes=0)


@pytest.mark.since_0659cd3
@pytest.mark.parametrize("flags, ranks", [([], 1), (["-n", 2], 2), (["--ranks", 3], 3)])
def test_run_tells_each_rank_who_it_is(flags, ranks):
    done = run(BIN / "headfirst", "run", *flags, "--", "sh", "-c",
               "echo $HEADFIRST_RANK $HEADFIRST_RANKS $HEADFIRST_ATTEMPT", input="", check=True)
    assert sorted(done.stdout.splitlines()) == [f"{rank} {ranks} 1" for rank in range(ranks)]


@pytest.mark.since_0659cd3
def test_run_restarts_and_exits_as_the_rank_did():
    for flags, end, attempts, code in [
            ([], "exit 5", "1", 5), (["--restarts", 2, "--grace", 0.5], "kill -9 $$", "123", 137)]:
        done = run(BIN / "headfirst", "run", *flags, "--", "sh", "-c",
                   f"printf $HEADFIRST_ATTEMPT; {end}", input="")
        assert (done.stdout, done.returncode) == (attempts, code)
    assert run(BIN / "headfirst", "run", "--", "no-such-program", input="").returncode == 127


@pytest.mark.since_0659cd3
def test_run_gives_other_options_to_its_daemon(shm):
    done = run(BIN / "headfirst", "run", "--dir", shm / "job", "--size", "1M", "--",
               BIN / "headfirst", "stats", "--json", "--dir", shm / "job", input="", check=True)
    has(json.loads(done.stdout), region_bytes=1 << 20)


def test_load(daemon):
    has(daemon.json("load", "--seconds", 0.05), LOAD, clients=1, workload="steady", way="call")
    for workload, way in [("steady", "arena"), ("mixed", "call"), ("fill", "batch")]:
        report = daemon.json("load", "--clients", 2, "--duration", 0.05, "--workload", workload,
                             "--way", way, "--live", 9, "--max-size", "2K", "--batch", 4,
                             "--poll", 0, "--wait", 1, "--seed", 2)
        has(report, clients=2, workload=workload, way=way, failed_clients=0)
    assert "--sabotage" in daemon.cli("load", "--help", check=True).stdout


def test_replay(daemon, tmp_path):
    trace = tmp_path / "trace"
    trace.write_text("a 1 100\nf 1\n")
    for flags in ([], ["--local"]):
        report = daemon.json("replay", trace, *flags)
        has(report, REPLAY, region_bytes=16 << 20, policy="head-first", head_reserve_percent=75)
        has(report["at_peak"],
            "free_bytes free_blocks largest_allocatable_bytes external_fragmentation_bytes")
    report = daemon.json("replay", trace, "--local", "--fit", "--size", "4K", "--head-reserve", 5)
    has(report, region_bytes=4096, head_reserve_percent=5)
    has(report["smallest_regions"][0], "policy head_reserve_percent region_bytes ratio")
    done = daemon.cli("replay", "-", "--local", "--policy", "classic", "--json", input="a 1 8\n")
    has(json.loads(done.stdout), policy="classic", allocations=1)


@pytest.mark.parametrize("command, defaults", [*{
    "alloc": {"--align": "8"},
    "top": {"--interval": "1", "--count": "never"},
    "load": {"--duration": "5", "--max-size": "1KiB", "--batch": "1024", "--wait": "0",
             "--seed": "1"},
}.items(), pytest.param("run", {"--grace": "10"}, marks=pytest.mark.since_0659cd3)])
def test_defaults_that_only_the_help_shows(command, defaults):
    usage = run(BIN / "headfirst", command, "--help", check=True).stdout
    for flag, default in defaults.items():
        shown = re.search(rf"^ +(\S+, *)?{flag}\b.*?\[(\w+)\] *$", usage, re.M | re.S)
        assert shown[2] == default, flag


def test_common_flags_stand_on_either_side_and_beat_the_variable(daemon, shm):
    common = ["--dir", daemon.dir, "--json"]
    for words in ([*common, "stats"], ["stats", *common]):
        done = run(BIN / "headfirst", *words, env={"HEADFIRST_DIR": shm / "none"}, check=True)
        has(json.loads(done.stdout), used_blocks=0)


def test_exit_codes(daemon, shm):
    assert daemon.cli("--version", check=True).stdout.startswith("headfirst ")
    for words, code in [(["-h"], 0), (["--help"], 0), (["stats", "--dir", shm / "none"], 1),
                        ([], 2), (["no-such-command"], 2), (["alloc"], 2)]:
        assert daemon.cli(*words).returncode == code, words
