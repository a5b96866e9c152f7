"""The `headfirst` command, against a real daemon."""

import os

import pytest
from harness import BIN, read_line, run


def test_alloc_and_free_act_as_the_calling_shell(daemon):
    offset = int(daemon.cli("alloc", "1 KiB", check=True).stdout)
    row = daemon.json("layout")["rows"][0]
    assert (row["offset"], row["size"], row["owner"]["pid"]) == (offset, 1024, os.getpid())
    refused = daemon.cli("free", offset, "--pid", 99)
    assert (refused.returncode, refused.stdout) == (3, "SEGFAULT\n")
    assert daemon.cli("free", offset, check=True).stdout == "FREED\n"


def test_force_frees_anothers_block(daemon):
    offset = daemon.json("alloc", 8, "--pid", 7)["offset"]
    assert daemon.json("free", offset, "--force") == {"result": "FREED"}


@pytest.mark.parametrize("offset", [0, 24, 16 << 20, 2**64 - 1])
def test_an_offset_that_starts_no_block_changes_nothing(daemon, offset):
    daemon.cli("alloc", 64, check=True)
    before = daemon.json("layout")
    done = daemon.cli("free", offset)
    assert (done.returncode, done.stdout) == (3, "UNALLOCATED\n")
    assert "no used block starts at" in done.stderr
    assert daemon.json("layout") == before


def test_the_stats_add_up(daemon):
    daemon.cli("alloc", "1M", check=True)
    stats = daemon.json("stats")
    assert stats["used_bytes"] == stats["peak_used_bytes"] == 1 << 20
    assert stats["used_bytes"] + stats["free_bytes"] + stats["overhead_bytes"] == 16 << 20
    assert "16 MiB" in daemon.cli("stats").stdout


def test_the_map_shows_owners_by_size(start):
    daemon = start("--policy", "classic")
    daemon.cli("alloc", (2 << 20) - 16, "--pid", 1, check=True)
    daemon.cli("alloc", (4 << 20) - 16, "--pid", 2, check=True)
    picture = daemon.json("map", "--width", 8, "--rows", 1)
    assert picture["cells"] == "BAA....."
    assert [owner["pid"] for owner in picture["owners"]] == [2, 1]


@pytest.mark.parametrize("command", ["layout", "map"])
def test_a_label_cannot_drive_the_terminal(daemon, command):
    daemon.cli("alloc", 8, "--label", "a\x1b[2J\nb", check=True)
    assert r"a\x1b[2J\x0ab" in daemon.cli(command).stdout


@pytest.mark.parametrize("words", [["alloc", 8], ["layout"], ["stats"], ["health"], ["map"]])
def test_no_daemon(shm, words):
    done = run(BIN / "headfirst", "--dir", shm, *words)
    assert done.returncode == 1
    assert "no daemon is running" in done.stderr and "start headfirstd" in done.stderr


def test_hold_owners_and_release(daemon, spawn):
    holder = spawn(BIN / "headfirst", "alloc", "1K", "--hold", "--label", "held", env=daemon.env)
    read_line(holder)
    daemon.cli("alloc", 8, "--pid", 7, check=True)
    assert [line.split() for line in daemon.cli("owners").stdout.splitlines()[1:]] == [
        ["1", str(holder.pid), "attached", "1", "1024", "0", "held"],
        ["2", "7", "declared", "1", "8", "0"],
    ]
    assert "--even-if-alive" in daemon.cli("release", holder.pid).stderr
    assert daemon.json("release", 7)["blocks"] == 1
    holder.stdin.close()
    assert holder.wait(30) == 0
    assert daemon.json("owners") == {"owners": []}


def test_a_mistyped_command_is_named(daemon):
    assert "stat\n" in daemon.cli("stat").stderr and daemon.cli().returncode == 2


@pytest.mark.parametrize("time", ["nan", "inf", "1e999", "-1", "5s"])
@pytest.mark.parametrize("option", ["run --grace", "load --seconds", "top --interval"])
def test_a_time_must_be_a_number_of_seconds(option, time):
    done = run(BIN / "headfirst", *f"{option}={time}".split())
    assert done.returncode == 2 and "is not a time: give seconds" in done.stderr


@pytest.mark.parametrize("typed, meant", [
    ("headfirst stat", "stats"), ("headfirst status", "stats"), ("headfirst lyaout", "layout"),
    ("headfirst allocate 8 --pid 7", "alloc"), ("headfirst --json Owners", "owners"),
    ("headfirst alloc 8 --lable=x", "--label"), ("headfirstd --szie 1M", "--size"),
    ("headfirst frobnicate", None), ("headfirst stats extra", None), ("headfirst alloc", None)])
def test_a_mistyped_word_gets_a_suggestion(typed, meant):
    program, *words = typed.split()
    done = run(BIN / program, *words)
    assert done.returncode == 2
    assert f"Did you mean {meant}?" in done.stderr if meant else "Did you" not in done.stderr
