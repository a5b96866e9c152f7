"""`headfirst replay`."""

import gzip
import json

import pytest
from harness import BIN, TRACES, run

CALLS = "a 1 100\na 2 200\nf 1\na 3 50\nf 2\n"
LIFETIMES = "id,lower,upper,size\nb,1,4,200\nc,2,5,50\na,0,2,100\n"
PEAK = 104 + 16 + 200 + 16


def replay(*words, **options):
    return run(BIN / "headfirst", "replay", "--local", "--json", *words, **options)


@pytest.mark.parametrize("name, peak, bound", [
    ("cc1", 3_006_496, 1.05),
    ("python", 12_553_656, 1.05),
    ("sqlite", 14_643_288, 1.05),
    ("numpy-particles", 9_563_704, 1.25),
])
def test_recorded_traces_pack_tightly(name, peak, bound):
    report = json.loads(replay("--fit", TRACES / f"{name}.trace.gz", check=True).stdout)
    assert (report["refusals"], report["peak_bytes"]) == (0, peak)
    default, = [fit for fit in report["smallest_regions"] if fit["head_reserve_percent"] == 75]
    assert peak <= default["region_bytes"] <= bound * peak


def test_through_the_daemon_and_nothing_is_left(daemon):
    report = daemon.json("replay", TRACES / "cc1.trace.gz")
    stats = daemon.json("stats")
    assert report["fits"] and report["allocations"] == stats["allocations"] > 10_000
    assert stats["used_blocks"] == 0


def test_refusals_are_counted():
    report = json.loads(replay("--size", 256, "-", input=CALLS, check=True).stdout)
    assert (report["fits"], report["refusals"]) == (False, 1)


SAVED = {
    "plain": CALLS.encode(),
    "gzip": gzip.compress(CALLS.encode()),
    "bom": CALLS.encode("utf-8-sig"),
    "utf-16": CALLS.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be-without-bom": CALLS.encode("utf-16-be"),
    "cr": CALLS.replace("\n", "\r").encode(),
    "comments": ("# by hand\n\n" + CALLS.replace("\n", "  # note\n\n")).encode(),
    "upper-case-tabs": CALLS.upper().replace(" ", "\t").encode(),
    "commas": CALLS.replace(" ", ", ").encode(),
    "malloc-lab": b"999\r\n3\r\n5\r\n1\r\nr 1 100 \r\na 2 200\r\nf -1\r\nr 1 50\r\nf 2\r\n",
    "lifetimes": LIFETIMES.encode(),
    "exponents": LIFETIMES.replace("100", "1.00E+02").replace("200", "2e2").encode(),
    "semicolons-and-title": ("My buffers\n" + LIFETIMES.upper().replace(",", ";")).encode(),
    "column-order": b"size,upper,id,lower\n200,4,b,1\n50,5,c,2\n100,2,a,0\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_reads_a_trace_however_it_was_saved(tmp_path, form):
    (tmp_path / "t").write_bytes(SAVED[form])
    report = json.loads(replay(tmp_path / "t", check=True).stdout)
    assert (report["allocations"], report["peak_bytes"]) == (3, PEAK)


@pytest.mark.parametrize("content, words", [
    (b"a 1 8\nf 2\n", 't:2: id "2" is freed but not live'),
    (b"a 1 8\na 1 8\n", 't:2: id "1" is already live'),
    (b"a 1 eight\n", 't:1: the size "eight" is not a whole number'),
    (b"a 1 -8\n", "is negative"),
    (b"a 1 1.024\n", "is ambiguous"),
    (b"a 1 8\nx 1\n", 't:2: "x 1" is not a call'),
    (b"id,lower,size\n1,2,3\n", 't:1: the header has no column "upper"'),
    (b"id,lower,upper,size\n1,5,5,8\n", "t:2: the lifetime [5, 5) is empty"),
    (b"id,lower,upper,size\n1,0,5,8\nTotal,0,5,8\n", 't:3: the row "Total" looks like a sum'),
    (b"a 1 1.23457E+08\n", "is not a whole number"),
    (b"", "without an allocation"),
    (b"PK\x03\x04\x14\x01", "binary data"),
    (gzip.compress(CALLS.encode())[:-6], "t:"),
    (b"a 1 " + b"1" * 70_000, "t:1: the line is longer than the limit of 64 KiB"),
], ids=lambda value: "" if isinstance(value, bytes) else value)
def test_anything_else_gets_file_line_and_cause(tmp_path, content, words):
    (tmp_path / "t").write_bytes(content)
    done = replay(tmp_path / "t")
    assert (done.returncode, done.stdout) == (1, "")
    assert words in done.stderr
