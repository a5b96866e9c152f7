"""`headfirst run`: no wait lasts for ever, and the right rank is blamed."""

import os
import re
import signal
import subprocess
import sys

import pytest
from cgroups import cgroup
from harness import BIN, read_line, run
from launching import RUN, daemons_of, is_gone, python, ranks_of


def reports(text):
    return [line for line in text.splitlines() if line.startswith("headfirst run: ")]


def test_a_stopped_rank_is_named_and_the_result_is_that_of_an_undisturbed_run():
    def run_waves(stopped):
        script = f"""if [ $HEADFIRST_RANK$HEADFIRST_ATTEMPT = {stopped}1 ]; then
            (until "$1" names | grep -q "rank $HEADFIRST_RANK"; do :; done; kill -STOP $$) &
        fi; exec "$0" 200000"""
        return run(*RUN, "-n", 4, "--restarts", 1, "--step-timeout", 3, "sh", "-c", script,
                   BIN / "waves", BIN / "headfirst", check=True)

    disturbed = run_waves(stopped=2)
    assert re.search(r'at the barrier ".*": rank 2 \(pid \d+, stopped\); starting attempt 2',
                     disturbed.stderr), disturbed.stderr
    assert disturbed.stdout.splitlines()[-1] == run_waves(stopped="none").stdout.splitlines()[-1]


@pytest.mark.parametrize("hang, named", [
    ("time.sleep(300)", r"rank 1 \(pid \d+\)$"),
    ('client.queue("q").get()', r'rank 1 \(pid \d+, waits at the queue "q"\)$'),
    ('client.pipe("p").recv()', r'rank 1 \(pid \d+, waits at the pipe "p"\)$')])
def test_the_step_timeout_says_what_the_missing_rank_does(hang, named):
    done = run(*RUN, "-n", 3, "--step-timeout", 5, *python(f"""
barrier = client.barrier("b", 3)
barrier.wait()
if rank == 1:
    {hang}
barrier.wait()"""))
    assert done.returncode == 124 and re.search('"b": ' + named, reports(done.stderr)[0])


def test_the_step_timeout_ends_a_job_that_never_reaches_a_barrier():
    done = run(*RUN, "--step-timeout", 0.2, "sleep", 300)
    assert done.returncode == 124 and "nobody waits at a barrier" in done.stderr
    assert "the program's start counts too" in done.stderr


def test_steps_that_go_on_and_a_suspension_are_no_timeout(spawn):
    job = spawn(*RUN, "--step-timeout", 5, *python("""
import select
barrier = client.barrier("b", 1)
print("up")
while not select.select([0], [], [], 0.05)[0]:
    barrier.wait()"""), start_new_session=True)
    assert read_line(job) == "up\n"
    for how, seconds in (signal.SIGSTOP, 6), (signal.SIGCONT, 6):
        os.killpg(job.pid, how)
        with pytest.raises(subprocess.TimeoutExpired):
            job.wait(seconds)
    job.communicate("\n", timeout=30)
    assert job.returncode == 0


def test_the_time_in_a_frozen_cgroup_is_no_timeout(spawn):
    with cgroup("freezer") as group:
        job = spawn(*group.prefix, *RUN, "--step-timeout", 6, "sh", "-c", "echo up; read x")
        assert read_line(job) == "up\n"
        with group.frozen(), pytest.raises(subprocess.TimeoutExpired):
            job.wait(7)
        with pytest.raises(subprocess.TimeoutExpired):
            job.wait(1)
        job.communicate("\n", timeout=30)
        assert job.returncode == 0


@pytest.mark.parametrize("wait, name", [
    ('client.barrier("b", 3).wait()', 'barrier "b"'),
    ('client.pipe(f"p{rank}").recv()', 'pipe "p'),
    ('client.pipe(f"p{rank}").send_bytes(bytes(50_000_000))', 'pipe "p')])
def test_ranks_that_would_wait_for_ever_for_one_that_has_left_fail(wait, name):
    done = run(*RUN, "-n", 3, *python(f"rank == 0 or {wait}"))
    assert done.returncode == 1
    assert f"rank 0 exited with status 0, and the others wait at the {name}" in done.stderr


@pytest.mark.parametrize("wait, name", [
    ('client.barrier("b", 2).wait(timeout=300)', 'barrier "b"'),
    ('client.pipe("p").poll(300)', 'pipe "p"'), ('client.queue("q").get()', 'queue "q"')])
def test_a_wait_that_may_yet_end_is_only_reported(spawn, wait, name):
    job = spawn(*RUN, "-n", 2, *python(f"rank == 0 or {wait}"), stderr=subprocess.STDOUT)
    assert f"the others wait at the {name}" in read_line(job)
    with pytest.raises(subprocess.TimeoutExpired):
        job.wait(1)


@pytest.mark.parametrize("victim", ["rank", "daemon"])
def test_a_job_whose_directory_was_removed_says_so_and_does_not_start_over(shm, spawn, victim):
    job = spawn(*RUN, "--dir", shm / "job", "--restarts", 3, "sh", "-c",
                'rm -r "$HEADFIRST_DIR"; echo up; exec sleep 300', stderr=subprocess.PIPE)
    assert read_line(job) == "up\n"
    pids = ranks_of(shm / "job", 1) if victim == "rank" else daemons_of(shm / "job")
    os.kill(pids[0], signal.SIGKILL)
    output, errors = job.communicate(timeout=60)
    assert output == "" and job.returncode != 0 and "have been removed" in errors


def test_a_daemon_that_does_not_answer_at_a_restart_is_replaced(shm, spawn):
    job = spawn(*RUN, "--dir", shm / "job", "--restarts", 1, "sh", "-c",
                "echo up; read x; [ $HEADFIRST_ATTEMPT = 2 ]")
    assert read_line(job) == "up\n"
    os.kill(daemons_of(shm / "job")[0], signal.SIGSTOP)
    assert job.communicate("\n", timeout=120)[0] == "up\n" and job.returncode == 0
    assert is_gone(shm / "job")


def test_the_ordinary_end_of_a_pipe_does_not_shift_the_blame():
    done = run(*RUN, "-n", 2, *python("""
barrier, pipe = client.barrier("b", 2), client.pipe("p")
pids = client.open_or_create("pids", 2, int)
pids[rank] = os.getpid()
pipe.send(0), pipe.recv()
if rank == 0:
    pipe.close()
try:
    rank == 0 or pipe.recv()
except EOFError:
    pass
barrier.wait()
rank == 1 or barrier.wait()
other = f"/proc/{pids[0]}"
barrier.close()
while os.path.exists(other):
    time.sleep(0.001)
os._exit(3)"""))
    assert done.returncode == 3
    assert re.fullmatch(r".* rank 1 \(pid \d+\) exited with status 3", reports(done.stderr)[0])


@pytest.mark.parametrize("wrapper, status, said", [
    ([], 1, "rank 2 exited with status 0 too early"),
    (["sh", "-c", '"$@" | cat', "-"], 0, "told that rank 2 had gone")])
def test_a_rank_that_leaves_with_0_in_mid_run_is_named(wrapper, status, said):
    done = run(*RUN, "-n", 3, *wrapper, *python("""
barrier = client.barrier("b", 3)
barrier.wait()
rank == 2 or barrier.wait()"""))
    assert done.returncode == status and said in reports(done.stderr)[0]


def test_the_others_tracebacks_do_not_bury_the_first():
    done = run(*RUN, "-n", 4, *python("""
signal.signal(signal.SIGTERM, signal.SIG_IGN)
barrier = client.barrier("b", 4)
barrier.wait()
if rank == 2:
    raise ValueError("the cause")
barrier.wait()"""))
    assert done.stderr.count("PeerDied") == 3 and "the end of rank 2" in done.stderr
    assert done.stderr.endswith("ValueError: the cause\n")


@pytest.mark.parametrize("fault, options", [
    ("os.kill(os.getpid(), 9)", []), ("time.sleep(300)", ["--step-timeout", 15])])
@pytest.mark.parametrize("on_term", ["signal.SIG_DFL", "lambda *_: sys.exit(1)"])
def test_only_the_culprits_job_is_charged_a_delivery(fault, options, on_term):
    done = run(*RUN, "-n", 2, "--restarts", 1, *options, *python(f"""
signal.signal(signal.SIGTERM, {on_term})
jobs, barrier = client.queue(f"q{{rank}}", max_deliveries=1), client.barrier("b", 2)
if attempt == 2:
    sys.exit(print(rank, jobs.qsize(), jobs.failed.qsize()))
jobs.put("job")
with jobs.job():
    barrier.wait()
    if rank == 0:
        {fault}
    client.barrier("alone", 2).wait()"""), check=True)
    assert sorted(done.stdout.splitlines()) == ["0 0 1", "1 1 0"]


@pytest.mark.parametrize("wrapper", [[], ["sh", "-c", '"$@"; exit $?', "-"]])
def test_a_kill_by_the_memory_limit_is_named(unsanitized, wrapper):
    with cgroup("memory") as group:
        group.limit(120 << 20)
        done = run(*group.prefix, *RUN, *wrapper, sys.executable, "-c", "b'1' * (900 << 20)")
        assert done.returncode == 137 and "for lack of memory" in done.stderr
        assert "memory" not in run(*group.prefix, *RUN, "sh", "-c", "kill -9 $$").stderr


@pytest.mark.parametrize("line, named", [
    ("#!/moved/python -u\n", '"/moved/python", which is missing'),
    ("#!/bin/sh\r\n", "line endings")])
@pytest.mark.parametrize("program", ["train", "./train"])
def test_a_missing_interpreter_is_named(tmp_path, line, named, program):
    (tmp_path / "train").write_text(line)
    (tmp_path / "train").chmod(0o755)
    done = run(*RUN, program, cwd=tmp_path, env={"PATH": f"/nowhere:{tmp_path}"})
    assert done.returncode == 127 and named in done.stderr


def test_a_rank_is_not_advised_to_replace_a_peer():
    done = run(*RUN, "-n", 2, *python("""
barrier = client.barrier("b", 2)
barrier.wait()
if rank == 0:
    barrier.wait()"""))
    assert "PeerDied" in done.stderr and "all ranks wait equally often" in done.stderr
    assert "replacement" not in done.stderr
