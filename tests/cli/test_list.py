"""Looking at a job: `list`, labels, and who is missing."""

import json
import os
import re
import signal

import pytest
from harness import BIN, eventually, read_line, run
from launching import RUN, processes_with, python

HEADFIRST = BIN / "headfirst"


@pytest.fixture
def stopped_rank(shm, spawn):
    """Starts a job of four ranks in shm/job, stops rank 2 in mid-run, and gives its PID."""
    spawn(*RUN, "--dir", shm / "job", "-n", 4, BIN / "waves", 2_000_000_000)

    def has_stepped():
        listed = run(HEADFIRST, "names", "--json", "--dir", shm / "job").stdout or '{"names": []}'
        return any(name["rounds"] for name in json.loads(listed)["names"])

    eventually(has_stepped)
    pid, = (pid for pid, words in processes_with(shm / "job").items()
            if "HEADFIRST_RANK=2" in words)
    os.kill(pid, signal.SIGSTOP)
    return pid


@pytest.mark.parametrize("command", [["list"], ["names", "--dir"], ["top", "--count", 1, "--dir"]])
def test_one_command_tells_which_rank_is_missing(shm, stopped_rank, command):
    words = command + [shm / "job"] * (command != ["list"])
    eventually(lambda: re.search(rf"(?<!, \d)[ :]{stopped_rank} waves rank 2 \(stopped\)(  |\n)",
                                 run(HEADFIRST, *words, check=True).stdout))


def test_top_shows_each_owners_memory(shm, stopped_rank):
    shown = run(HEADFIRST, "top", "--count", 1, "--dir", shm / "job", check=True).stdout
    assert sorted(re.findall(r"waves rank (\d) +[\d.]+ MiB", shown)) == list("0123")


def test_list_shows_a_job_by_its_command_and_a_daemon_by_its_own(shm, stopped_rank, daemon):
    listed = json.loads(run(HEADFIRST, "list", "--json", check=True).stdout)["daemons"]
    by_directory = {entry["directory"]: entry for entry in listed}
    job, plain = by_directory[str(shm / "job")], by_directory[str(daemon.dir)]
    assert re.fullmatch(r"headfirst run .*/waves 2000000000", job["command"])
    assert plain["command"] == f"headfirstd --dir {daemon.dir}"
    assert (plain["pid"], plain["memory_bytes"]) == (daemon.process.pid, 16 << 20)
    assert 0 <= plain["age_seconds"] <= job["age_seconds"] < 600


def test_a_command_that_looks_finds_the_only_daemon():
    alone = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c"]
    if run(*alone, "mount -t tmpfs none /dev/shm").returncode:
        pytest.skip("making namespaces is not allowed here")
    done = run(*alone, """mount -t tmpfs none /dev/shm
        start() { headfirstd --dir /dev/shm/$1 2>/dev/null | head -1 >/dev/shm/$1.up &
                  until [ -s /dev/shm/$1.up ]; do sleep 0.01; done; }
        try() { "$@" >/dev/null; echo $?; }
        try headfirst stats; start a
        try headfirst stats; try headfirst alloc 8; try headfirst health
        try env HEADFIRST_DIR=/dev/shm/none headfirst stats; start b
        try headfirst names""", env={"PATH": f"{BIN}:{os.defpath}"})
    assert done.stdout.split() == ["1", "0", "1", "1", "1", "1"]
    assert done.stderr.count("the only running daemon, in /dev/shm/a") == 1
    assert "2 run elsewhere: see `headfirst list`" in done.stderr


def test_labels_tell_the_rank_and_an_executors_workers(spawn):
    job = spawn(*RUN, "-n", 2, *python("""
if rank == 1:
    with headfirst.connect(label="chosen"), headfirst.Executor(1, client=client) as pool:
        pool.submit(int).result()
        print(sorted({usage.owner.label for usage in client.owners()} - {"python rank 0"}))"""))
    assert read_line(job) == "['chosen', 'python rank 1', 'python rank 1 executor worker']\n"


def test_under_mpirun_a_label_has_mpis_rank():
    done = run(*RUN, "env", "PMIX_RANK=5", *python("print(client.owners()[0].owner.label)"))
    assert done.stdout == "python rank 5\n"
