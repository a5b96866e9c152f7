"""`headfirst run`: the ranks' input and output."""

import collections
import gzip
import os
import random
import select
import signal
import subprocess
import sys

import pytest
from harness import eventually, read_line, run
from launching import RUN, is_gone, ranks_of

# Each line takes several writes, with a pause between them.
IN_PIECES = """
import os, sys
rank, stream, length = os.environ["HEADFIRST_RANK"].encode(), int(sys.argv[1]), int(sys.argv[2])
for _ in range(20):
    for piece in rank * length, rank, b"\\n":
        os.fdopen(os.dup(stream), "wb").write(piece)
        os.sched_yield()
"""
BUFFERED = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}


@pytest.mark.parametrize("stream", [1, 2])
@pytest.mark.parametrize("length", [10, 200_000])
def test_lines_arrive_whole(stream, length):
    done = run(*RUN, "-n", 3, sys.executable, "-c", IN_PIECES, stream, length, check=True)
    lines = (done.stdout if stream == 1 else done.stderr).splitlines()
    assert collections.Counter(lines) == {rank * (length + 1): 20 for rank in "012"}


def test_tags_go_before_each_line_and_an_unfinished_line_is_kept():
    done = run(*RUN, "-n", 2, "--tag-output", "sh", "-c", r"printf 'a\n\nb'; echo c >&2")
    assert sorted(done.stdout.splitlines()) == ["[0] ", "[0] a", "[0] b", "[1] ", "[1] a", "[1] b"]
    assert sorted(done.stderr.splitlines()) == ["[0] c", "[1] c"]


def test_a_ranks_two_streams_keep_their_order_in_one_file():
    script = "for i in $(seq 100); do echo $i >&$((1 + i % 2)); done"
    done = run("sh", "-c", '"$@" 2>&1', "-", *RUN, "--tag-output", "bash", "-c", script)
    assert done.stdout.splitlines() == [f"[0] {i}" for i in range(1, 101)]


def test_no_byte_changes(tmp_path):
    data = random.Random(1).randbytes(3_000_000)
    (tmp_path / "data").write_bytes(data)
    script = "[ $HEADFIRST_RANK = 0 ] || cat data"
    assert subprocess.check_output([*RUN, "-n", "2", "sh", "-c", script], cwd=tmp_path) == data


def test_a_lone_rank_is_a_filter_like_any_other():
    assert gzip.decompress(subprocess.check_output([*RUN, "gzip"], input=b"text")) == b"text"


@pytest.mark.parametrize("options", [
    ["-n", 2], ["--restarts", 1], ["--step-timeout", 300], ["--checkpoint", "saved"]])
@pytest.mark.parametrize("program", [
    [sys.executable, "-c", "import time; print('line'); open('printed', 'w'); time.sleep(300)"],
    ["perl", "-e", r'print "line\n"; open F, ">printed"; sleep 300']], ids=["python", "perl"])
def test_what_a_rank_has_printed_is_not_lost_when_it_is_ended(tmp_path, spawn, options, program):
    job = spawn(*RUN, *options, "--", *program, cwd=tmp_path, env=BUFFERED)
    eventually((tmp_path / "printed").exists)
    job.terminate()
    assert job.stdout.read().startswith("line\n")


def test_a_slow_reader_loses_nothing_and_delays_no_restart(shm, spawn):
    job = spawn(*RUN, "--dir", shm / "job", "--restarts", 1, "sh", "-c",
                "seq 50000; [ $HEADFIRST_ATTEMPT = 2 ] && touch finished", cwd=shm,
                stderr=subprocess.DEVNULL)
    eventually(lambda: (shm / "finished").exists() and not (shm / "job").exists())
    assert job.stdout.read().split() == [str(i) for i in range(1, 50001)] * 2
    assert job.wait(30) == 0


def test_a_reader_that_never_reads_does_not_keep_a_signal_from_the_job(shm, spawn):
    job = spawn(*RUN, "--dir", shm / "job", "-n", 2, "--grace", 0.1, "yes")
    assert select.select([job.stdout], [], [], 30)[0]
    job.terminate()
    assert job.wait(30) == -signal.SIGTERM and is_gone(shm / "job")


@pytest.mark.parametrize("program", [
    ["yes"], ["sh", "-c", "while :; do echo y; done"],
    [sys.executable, "-c", "while True: print('y')"]], ids=["yes", "sh", "python"])
def test_the_job_ends_when_its_reader_has_gone(program):
    done = run("sh", "-c", '"$@" | head -1', "-", *RUN, "-n", 2, "--restarts", 5, *program)
    assert done.stdout == "y\n" and done.stderr == ""


def test_the_ranks_have_their_grace_although_the_reader_has_gone(tmp_path, spawn):
    job = spawn(*RUN, "-n", 2, "sh", "-c", """
        trap 'echo saving; seq 100000 && touch $HEADFIRST_RANK; exit 0' TERM
        echo up; while :; do sleep 0.01; done""", cwd=tmp_path, bufsize=0, text=False)
    assert [read_line(job), read_line(job)] == [b"up\n"] * 2
    job.stdout.close()
    job.terminate()
    assert job.wait(30) == 0 and sorted(os.listdir(tmp_path)) == ["0", "1"]


def test_output_that_cannot_be_written_is_reported():
    done = run("sh", "-c", '"$@" > /dev/full', "-", *RUN, "-n", 2, "echo")
    assert done.returncode == 1 and done.stderr.count("No space left") == 1


def test_a_progress_bar_does_not_wait_for_its_newline(spawn):
    job = spawn(*RUN, "-n", 2, "sh", "-c", r"printf '\r10%%'; exec sleep 300", text=False)
    assert select.select([job.stdout], [], [], 30)[0] and job.stdout.read(4) == b"\r10%"


def test_more_ranks_than_the_soft_limit_has_descriptors():
    done = run("prlimit", "--nofile=64:1024", *RUN, "-n", 80, "sh", "-c", "ulimit -n", check=True)
    assert done.stdout == "64\n" * 80


def test_a_restart_does_not_move_the_callers_place_in_its_input(shm, spawn):
    (shm / "list").write_text("a\nb\nc\n")
    script = "echo up; [ $HEADFIRST_ATTEMPT = 2 ] && exec cat; exec sleep 300"
    with (shm / "list").open("rb", buffering=0) as file:
        file.read(2)
        job = spawn(*RUN, "--dir", shm / "job", "--restarts", 1, "sh", "-c", script, stdin=file)
        assert read_line(job) == "up\n"
        file.read(2)
        os.kill(ranks_of(shm / "job", 1)[0], signal.SIGKILL)
        assert job.stdout.read() == "up\nb\nc\n" and file.read() == b"c\n"
