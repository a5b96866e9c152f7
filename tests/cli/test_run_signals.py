"""However `headfirst run` ends, no process and no file is left."""

import contextlib
import os
import signal
from pathlib import Path

import pytest
from harness import eventually, read_line, run
from launching import RUN, is_gone, processes_with, python, ranks_of, state

# Each rank has one child in its group, and one that has left for a session of its own.
FAMILY = "sleep 300 & setsid sleep 300 & echo up; exec sleep 300"


@pytest.fixture
def launch(shm, spawn):
    def launch_job(script, *options, ranks=2):
        job = spawn("env", "--default-signal", *RUN, "--dir", shm / "job", "-n", ranks, *options,
                    "--", "sh", "-c", script, start_new_session=True, bufsize=0, text=False)
        assert [read_line(job) for _ in range(ranks)] == [b"up\n"] * ranks
        return job

    return launch_job


@pytest.mark.parametrize("send", [os.kill, os.killpg])
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_signal_ends_the_job_without_a_restart(shm, launch, how, send):
    job = launch(FAMILY, "--restarts", 5, "--grace", 0.2)
    send(job.pid, how)
    assert job.wait(30) == -how and job.stdout.read() == b""
    assert how == signal.SIGKILL or is_gone(shm / "job")
    eventually(lambda: is_gone(shm / "job"))


@pytest.mark.parametrize("depth", [1, 2], ids=["reaper", "supervisor"])
def test_nothing_is_left_when_one_of_the_launchers_processes_is_killed(shm, launch, depth):
    job = launch(FAMILY)
    victim = job.pid
    for _ in range(depth):
        victim = int(Path(f"/proc/{victim}/task/{victim}/children").read_text())
    os.kill(victim, signal.SIGKILL)
    assert job.wait(30) == 137 and is_gone(shm / "job")


@pytest.mark.parametrize("name", ["comm", "cmdline"])
def test_a_kill_by_name_spares_the_reaper_which_cleans_up(shm, launch, name):
    job = launch(FAMILY)
    for pid in [pid for pid in processes_with(shm / "job")
                if "headfirst" in Path(f"/proc/{pid}/{name}").read_text()]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    assert job.wait(30) == -signal.SIGKILL
    eventually(lambda: is_gone(shm / "job"))


def test_a_restart_ends_the_descendants_first(shm, launch):
    job = launch(FAMILY, "--restarts", 1, ranks=1)
    os.killpg(os.getpgid(min(ranks_of(shm / "job", 1))), signal.SIGKILL)
    assert read_line(job) == b"up\n" and not ranks_of(shm / "job", 1)


def test_a_rank_may_finish_its_work_when_told_to_end(launch):
    job = launch("trap 'echo saved; exit 0' TERM; echo up; while :; do sleep 0.01; done")
    job.terminate()
    assert job.stdout.read() == b"saved\n" * 2 and job.wait(30) == 0


def test_a_rank_that_will_not_end_is_killed(shm, launch):
    job = launch("trap '' TERM; echo up; exec sleep 300", "--grace", 0.1)
    job.terminate()
    assert job.wait(30) == -signal.SIGTERM and is_gone(shm / "job")


def test_another_ctrl_c_cuts_the_grace_short(launch):
    job = launch("trap '' INT; echo up; exec sleep 300", "--grace", 300)
    eventually(lambda: job.send_signal(signal.SIGINT) or job.poll() == -signal.SIGINT)


def test_other_signals_are_passed_on(shm, launch):
    job = launch("trap 'echo noted; exec sleep 300' USR1; echo up; while :; do sleep 0.01; done",
                 ranks=1)
    job.send_signal(signal.SIGUSR1)
    assert read_line(job) == b"noted\n"
    rank, = eventually(lambda: ranks_of(shm / "job", 1))
    job.send_signal(signal.SIGTSTP)
    eventually(lambda: state(rank) == state(job.pid) == "T")
    job.send_signal(signal.SIGCONT)
    eventually(lambda: state(rank) != "T")


@pytest.mark.parametrize("how", [signal.SIGXCPU, signal.SIGALRM, signal.SIGPWR, signal.SIGRTMIN])
@pytest.mark.parametrize("handled", [True, False])
def test_any_signal_that_would_end_the_launcher_gives_the_ranks_their_grace(launch, how, handled):
    trapped = int(how if handled else signal.SIGTERM)
    job = launch(f"trap 'echo saved; exit 0' {trapped}; echo up; while :; do sleep 0.01; done")
    job.send_signal(how)
    assert job.stdout.read() == b"saved\n" * 2 and job.wait(30) == 0


def test_the_status_names_the_signal_that_ended_the_job(launch):
    job = launch("echo up; exec sleep 300")
    job.send_signal(signal.SIGALRM)
    assert job.wait(30) == 128 + signal.SIGALRM


def test_a_signal_to_the_group_reaches_a_rank_once(spawn):
    job = spawn(*RUN, *python("""
signal.signal(signal.SIGUSR1, lambda *_: print("noted"))
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
print("up")
time.sleep(300)"""), start_new_session=True)
    assert read_line(job) == "up\n"
    os.killpg(job.pid, signal.SIGUSR1)
    assert read_line(job) == "noted\n"
    job.terminate()
    assert job.stdout.read() == ""


def test_a_rank_that_signals_its_group_harms_no_other():
    done = run(*RUN, "-n", 2, "sh", "-c", "trap '' TERM; kill 0; echo alive", check=True)
    assert done.stdout == "alive\n" * 2


def test_suspending_the_group_suspends_all_that_the_ranks_have_started(shm, launch):
    job = launch(FAMILY)
    eventually(lambda: len(ranks_of(shm / "job", 1)) == 6)
    family = ranks_of(shm / "job", 1)
    os.killpg(job.pid, signal.SIGSTOP)
    eventually(lambda: {state(pid) for pid in family} == {"T"})
    os.killpg(job.pid, signal.SIGCONT)
    eventually(lambda: "T" not in {state(pid) for pid in family})
    os.killpg(job.pid, signal.SIGSTOP)
    eventually(lambda: {state(pid) for pid in family} == {"T"})
    os.killpg(job.pid, signal.SIGKILL)
    eventually(lambda: is_gone(shm / "job"))


def test_nohup_is_heeded(spawn):
    job = spawn("nohup", *RUN, "sh", "-c", "echo up; read line; echo $line")
    assert read_line(job) == "up\n"
    job.send_signal(signal.SIGHUP)
    assert job.communicate("still here\n", timeout=30)[0] == "still here\n"


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_ranks_helpers_get_to_remove_their_files(spawn, how):
    job = spawn(*RUN, *python("""
from multiprocessing.shared_memory import SharedMemory
segment, inner = SharedMemory(create=True, size=8), headfirst.serve()
print(f"/dev/shm/{segment.name}", inner.dir)
time.sleep(300)"""))
    paths = [Path(path) for path in read_line(job).split()]
    assert len(paths) == 2 and all(map(Path.exists, paths))
    job.send_signal(how)
    eventually(lambda: not any(map(Path.exists, paths)))


def test_a_helper_may_finish_after_its_rank(tmp_path):
    run(*RUN, "bash", "-c", "seq 20000 > >(sort -n | tail -1 >last)", cwd=tmp_path, check=True)
    assert (tmp_path / "last").read_text() == "20000\n"


def test_what_a_finished_rank_leaves_running_is_ended(shm):
    done = run(*RUN, "--dir", shm / "job", "sh", "-c", "sleep 300 & setsid sleep 300 &", check=True)
    assert "left running" in done.stderr
    assert is_gone(shm / "job")
