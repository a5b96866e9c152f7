"""A solver that updates in place gives the same bits, whatever ends it, and however often."""

import os
import random
import re
import signal
import subprocess

import pytest
from harness import eventually, run
from launching import RUN, daemons_of, is_gone, processes_with, ranks_of
from simulating import ENV, progress, solver, steps_in

LANGUAGES = ["python", "cpp", "c", "fortran"]
RANKS = 3


def logs(folder):
    return {path.name: path.read_bytes() for path in folder.glob("log*.txt")}


def undisturbed(folder, command, ranks=RANKS):
    folder.mkdir()
    done = run(*RUN, "-n", ranks, *command, cwd=folder, env=ENV, check=True)
    assert done.stderr == "" and len(logs(folder)) == ranks
    assert not re.search(b"inf|nan", b"".join(logs(folder).values()), re.I)
    return done.stdout, logs(folder)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("kills, others", [(8, 2), pytest.param(200, 20, marks=pytest.mark.slow)])
def test_kills_and_new_commands_change_no_bit(shm, tmp_path, spawn, language, kills, others):
    events = ["rank"] * kills + ["daemon", "writer", "term", "job"] * others
    choices = random.Random(1)
    choices.shuffle(events)
    command = [*solver(language), 500 * len(events)]
    directory = shm / "job"
    (tmp_path / "slowly").touch()

    def start():
        return spawn(*RUN, "-n", RANKS, "--restarts", kills, "--dir", directory, "--checkpoint",
                     "saved", "--checkpoint-every", 0.05, *command, cwd=tmp_path, env=ENV,
                     stderr=subprocess.PIPE, start_new_session=True)

    def step():
        assert job.poll() is None, job.stderr.read()
        now = progress(directory)
        is_stepping = (now.get("attempt"), now.get("phase")) == (attempt, "STEPPING")
        return now["step"] + 1 if is_stepping else 0

    def writers():
        return [pid for pid, words in processes_with(directory).items()
                if "write-checkpoints" in words]

    job, attempt, said = start(), 1, ""
    for event in events:
        goal = eventually(step, 120) + choices.randrange(1, 20)
        eventually(lambda: step() >= goal, 120)
        if event == "rank":
            os.kill(choices.choice(ranks_of(directory, attempt)), signal.SIGKILL)
            attempt += 1
        elif event in ("daemon", "writer"):
            find = writers if event == "writer" else lambda: daemons_of(directory)
            victim, = eventually(find)
            os.kill(victim, signal.SIGKILL)
            eventually(lambda: victim not in find())
        else:
            os.killpg(job.pid, signal.SIGTERM if event == "term" else signal.SIGKILL)
            said += job.communicate(timeout=120)[1]
            eventually(lambda: is_gone(directory))
            job, attempt = start(), 1
    (tmp_path / "slowly").unlink()
    result, errors = job.communicate(timeout=300)
    assert job.returncode == 0 and "damaged" not in said + errors, errors
    assert (said + errors).count("going on from step") >= kills
    assert (result, logs(tmp_path)) == undisturbed(tmp_path / "undisturbed", command)
    assert len(steps_in(tmp_path / "saved")) == 2


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_without_the_launcher_a_variable_names_the_folder(tmp_path, spawn, language, how):
    command, env = [*solver(language), 5000], {**ENV, "HEADFIRST_CHECKPOINT": "saved"}
    (tmp_path / "slowly").touch()
    first = spawn(*command, cwd=tmp_path, env=env)
    log = tmp_path / "log0.txt"
    eventually(lambda: log.exists() and log.read_text().count("\n") > 50)
    first.send_signal(how)
    first.wait(30)
    (tmp_path / "slowly").unlink()
    second = run(*command, cwd=tmp_path, env=env, check=True)
    assert "going on from step" in second.stderr
    assert (second.stdout, logs(tmp_path)) == undisturbed(tmp_path / "undisturbed", command, 1)


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_finished_run_does_only_what_follows_the_loop(tmp_path, language):
    command = [*RUN, "-n", 2, "--checkpoint", "saved", *solver(language), 50]
    first, written = run(*command, cwd=tmp_path, env=ENV, check=True), logs(tmp_path)
    second = run(*command, cwd=tmp_path, env=ENV, check=True)
    assert (second.stdout, logs(tmp_path)) == (first.stdout, written)
    assert ("going on from step " + ("" if language == "c" else "50, in ")) in second.stderr


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("steps", [2, 9, 1000])
def test_the_check_passes_a_sound_program_and_leaves_its_files_alone(tmp_path, language, steps):
    (tmp_path / "log0.txt").write_text("of the real run")
    done = run(*RUN, "-n", 2, "--check-restart", "--checkpoint", "saved", *solver(language), steps,
               cwd=tmp_path, env=ENV, check=True)
    assert "restarts are sound" in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["of the real run"]
