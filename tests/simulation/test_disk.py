"""Checkpoints on disk: their format, damage, refusals, and disks and memory that run out."""

import collections
import json
import os
import re
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from harness import BIN, ROOT, eventually, read_line, run, tool
from launching import RUN
from simulating import ENV, contents, needs_python, simulate, solver, steps_in

pytestmark = needs_python

# It waits until step 2 is on disk, so that a run leaves two checkpoints.
COUNTER = """
sim = headfirst.Simulation(every=2)
x, s, log = sim.zeros("x", (3, 2), order="F"), sim.state, sim.open(f"log{sim.rank}")
s.own, s.count = np.arange(4, dtype="i2"), 0
print("head", file=log)
for step in sim.steps(4):
    x[sim.part(3)] += step
    s.own += sim.rank + 1
    s.count += 1
    print(step, file=log)
    while step == 2 and not os.path.exists("saved/step-2"):
        time.sleep(0.005)
if sim.rank == 0:
    print(x.sum(), s.own, s.count)
"""
SAVED = ("-n", 2, "--checkpoint", "saved", "--checkpoint-every", 0)
RESULT = "36.0 [4 5 6 7] 4\n"


@pytest.fixture
def finished(tmp_path):
    """A folder in which COUNTER has run to its end."""
    done = simulate(tmp_path, COUNTER, *SAVED, check=True)
    assert (done.stdout, steps_in(tmp_path / "saved")) == (RESULT, [2, 4])
    assert re.fullmatch(r"headfirst run: starting from the first step, .*\n", done.stderr)
    return tmp_path


def test_numpy_reads_each_array(finished):
    x = np.load(finished / "saved/step-4/x.npy")
    assert x.flags.f_contiguous and x.tolist() == [[6, 6]] * 3
    assert np.load(finished / "saved/step-4/rank-1/own.npy").tolist() == [8, 9, 10, 11]
    manifest = json.loads((finished / "saved/step-4/manifest.json").read_text())
    assert manifest["format_version"] == 1 and manifest["command"][1:] == ["program.py"]


@pytest.mark.parametrize("language", ["python", "cpp", "c", "fortran"])
def test_checkpoints_of_format_version_1_are_read(tmp_path, language):
    shutil.copytree(ROOT / "tests/simulation/format-1" / language, tmp_path / "run")
    (tmp_path / "run/saved").chmod(0o755)
    done = run(*RUN, "-n", 2, "--checkpoint", "saved", "--accept-changes", *solver(language), 20,
               cwd=tmp_path / "run", env=ENV, check=True)
    fresh = run(*RUN, "-n", 2, *solver(language), 20, cwd=tmp_path, env=ENV, check=True)
    assert "going on from step" in done.stderr
    assert (tmp_path / "run/log1.txt").read_text().count("\n") == 21
    # The fixture's own steps may have been rounded otherwise, by another compiler or NumPy.
    number = float.fromhex if language == "c" else float
    resumed, expected = ([*map(number, each.stdout.split())] for each in (done, fresh))
    assert resumed == pytest.approx(expected)


def flip(place):
    def damage(path):
        data = bytearray(path.read_bytes())
        data[place if place is not None else data.index(b'"length": ') + 11] ^= 1
        path.write_bytes(data)

    return damage


@pytest.mark.parametrize("damage", [
    lambda path: os.truncate(path, path.stat().st_size - 1), lambda path: os.truncate(path, 0),
    os.unlink, flip(0), flip(-1)], ids=["cut", "emptied", "removed", "head", "tail"])
def test_damage_to_any_file_is_named_and_the_checkpoint_before_is_used(finished, damage):
    names = [path.relative_to(finished) for path in finished.glob("saved/step-4/**/*.*")]
    assert len(names) == 6
    for name in names:
        damage(finished / name)
        done = simulate(finished, COUNTER, *SAVED, check=True)
        assert re.search(f"step-4 is damaged: .*{name.name}", done.stderr), done.stderr
        assert "going on from step 2" in done.stderr and done.stdout == RESULT
        assert (finished / "log1").read_text() == "head\n0\n1\n2\n3\n"


def test_a_changed_number_in_the_manifest_is_damage(finished):
    flip(None)(finished / "saved/step-4/manifest.json")
    assert "does not match its checksum" in simulate(finished, COUNTER, *SAVED, check=True).stderr


def edit(name, old, new):
    return lambda folder: (folder / name).write_text((folder / name).read_text().replace(old, new))


@pytest.mark.parametrize("change, code, options, cause", [
    (lambda folder: [os.truncate(path, 9) for path in folder.glob("saved/*/x.npy")],
     COUNTER, [], "no whole checkpoint is left"),
    (edit("saved/step-4/manifest.json", '"format_version": 1', '"format_version": 2'),
     COUNTER, [], "format version 2"),
    (lambda folder: os.truncate(folder / "log1", 5), COUNTER, [], "log1 has 5 bytes, and had 13"),
    (edit("log1", "head", "other"), COUNTER, [], "log1 is not the file that this run has written"),
    (lambda folder: os.unlink(folder / "log0"), COUNTER, [], "log0 has 0 bytes"),
    (lambda folder: (folder / "saved").chmod(0o777), COUNTER, [], "any user may write"),
    (None, COUNTER, ["-n", 3], "it is of 2 ranks, and this job has 3"),
    (None, COUNTER + "#", [], "program.py has changed"),
    (None, COUNTER.replace('"x"', '"y"'), ["--accept-changes"], '"y" is not in the checkpoint'),
    (None, COUNTER.replace("(3, 2)", "(2, 3)"), ["--accept-changes"], "had shape (3, 2)"),
    (None, COUNTER.replace('order="F"', '"i8", "F"'), ["--accept-changes"], "(3, 2) of <i8"),
])
def test_a_run_that_does_not_suit_is_refused_once_and_nothing_changes(
        finished, change, code, options, cause):
    if change:
        change(finished)
    (finished / "program.py").unlink()
    before = contents(finished)
    done = simulate(finished, code, *SAVED[2 if "-n" in options else 0:], "--restarts", 3, *options)
    (finished / "program.py").unlink()
    assert done.returncode == 1 and cause in done.stderr, done.stderr
    assert "attempt" not in done.stderr and done.stdout == "" and contents(finished) == before


def test_protected_variables_must_be_those_of_the_checkpoint(tmp_path):
    run(*RUN, "--checkpoint", "saved", *solver("c"), 5, cwd=tmp_path, check=True)
    done = run(*RUN, "--checkpoint", "saved", "--accept-changes", *solver("cpp"), 5, cwd=tmp_path)
    assert done.returncode == 1 and 'protect of "history" is not in the checkpoint' in done.stderr


def test_another_command_or_input_needs_accept_changes_and_an_output_does_not(tmp_path):
    def again(*arguments, options=()):
        return simulate(tmp_path, """
            for step in headfirst.Simulation().steps(int(sys.argv[1])):
                pass
            open("result", "a").write("x")""", "--checkpoint", "saved", *options,
                        arguments=[*arguments, "--in=input", "result", "\udcff"])

    (tmp_path / "input").write_text("1")
    (tmp_path / "result").write_text("of an earlier run")
    assert again(2).returncode == 0
    (tmp_path / "input").write_text("1")
    assert again(2).returncode == 0
    assert "the command was" in again(3).stderr
    (tmp_path / "input").write_text("2")
    assert again(2).returncode == 1 and "because input has changed" in again(2).stderr
    assert again(3, options=["--accept-changes"]).returncode == 0 == again(3).returncode


def test_a_job_says_when_it_makes_the_folder(tmp_path):
    def says_so(folder):
        done = run(*RUN, "--checkpoint", folder, *solver("c"), 5, cwd=tmp_path, check=True)
        return f"from the first step, with the new folder {tmp_path / folder}" in done.stderr

    assert [says_so(folder) for folder in ("saved", "saved", "svaed")] == [True, False, True]


def test_a_second_job_on_the_folder_is_refused(tmp_path, spawn):
    first = spawn(*RUN, "--checkpoint", "saved", "sh", "-c", "echo up; read x", cwd=tmp_path)
    assert read_line(first) == "up\n"
    (tmp_path / "link").symlink_to("saved")
    second = run(*RUN, "--checkpoint", "link", "echo", cwd=tmp_path)
    assert (second.returncode, second.stdout) == (1, "") and "another job is using" in second.stderr
    first.communicate("\n", timeout=60)
    assert "opened no Simulation" in run(*RUN, "--checkpoint", "link", "echo", cwd=tmp_path).stderr


def test_a_name_stays_inside_the_folder(tmp_path):
    code = """
        sim = headfirst.Simulation()
        names = "../../x", "/etc/y", ".", "a b\\n", "é" * 120, "é" * 119 + "e"
        arrays = [sim.zeros(name, 1) for name in names]
        vars(sim.state).update({name: np.zeros(1) for name in (*names, "state.pickle")})
        for step in sim.steps(1):
            for number, array in enumerate([*arrays, *vars(sim.state).values()]):
                array += number
        print(np.concatenate([*arrays, *vars(sim.state).values()]).astype(int).tolist())"""
    for _ in range(2):
        done = simulate(tmp_path, code, "--checkpoint", "saved", check=True)
        assert done.stdout == f"{list(range(13))}\n"
    assert {str(name.parent) for name in contents(tmp_path)} == {
        ".", "saved", "saved/step-1", "saved/step-1/rank-0"}


GROWING = """
sim = headfirst.Simulation(every=1)
s = sim.state
s.data = np.zeros(1)
for step in sim.steps(3):
    s.data = np.full(300_000 if step else 1, step + s.data[0])
    while step == 1 and os.environ.get("HEADFIRST_CHECKPOINT") and not os.listdir("saved")[1:]:
        time.sleep(0.005)
    if step == 2 and sys.argv[1:]:
        kill_once()
print(s.data[-1])
"""


@pytest.mark.parametrize("size", ["auto", "2M"], ids=["the writer", "the ranks"])
def test_a_full_disk_is_reported_and_costs_no_checkpoint(small_tmpfs, size):
    folder = small_tmpfs("1M")
    code = GROWING.replace('os.listdir("saved")[1:]', 'os.path.exists("saved/step-1")')
    done = simulate(folder, code, "--size", size, *SAVED[2:], check=True)
    assert done.stdout == "3.0\n" and re.search("was not saved.*No space left", done.stderr)
    assert sorted(os.listdir(folder / "saved")) == ["lock", "step-1"]
    assert "going on from step 1" in simulate(folder, code, *SAVED[2:], check=True).stderr


def test_without_room_in_memory_the_ranks_write_to_disk_themselves(tmp_path):
    done = simulate(tmp_path, GROWING, "--size", "2M", "--restarts", 1, *SAVED, arguments=["kill"],
                    check=True)
    assert done.stdout == "3.0\n" * 2 and "the ranks write to disk themselves" in done.stderr
    assert "going on from step 2, in" in done.stderr and steps_in(tmp_path / "saved") == [2, 3]


@pytest.mark.parametrize("first_size, said", [(1, "going on from step 1"),
                                              (300_000, "starting from the beginning")])
def test_without_room_or_a_folder_the_run_says_that_it_is_unprotected(tmp_path, first_size, said):
    done = simulate(tmp_path, GROWING.replace("else 1", f"else {first_size}"), "--size", "2M",
                    "--restarts", 1, arguments=["kill"], check=True)
    assert done.stdout == "3.0\n" and "unprotected" in done.stderr and said in done.stderr


def test_a_job_that_gives_up_has_saved_its_newest_checkpoint(tmp_path):
    done = simulate(tmp_path, """
        for step in headfirst.Simulation(every=3).steps(100):
            assert step != 7""", "--restarts", 1, "--checkpoint", "saved")
    assert done.returncode == 1 and steps_in(tmp_path / "saved") == [6]
    assert "step-6, from which the same command goes on" in done.stderr


def test_a_folder_that_is_removed_under_the_job_is_made_again(tmp_path):
    simulate(tmp_path, """
        for step in headfirst.Simulation().steps(1):
            os.system("rm -r saved")""", "--checkpoint", "saved", check=True)
    assert steps_in(tmp_path / "saved") == [1]


def test_a_sweep_in_one_process_does_not_go_on_from_the_run_before(tmp_path):
    done = run(sys.executable, "-c", """if True:
        import headfirst
        for _ in range(2):
            with headfirst.Simulation() as sim:
                list(sim.steps(1))""", cwd=tmp_path, env={**ENV, "HEADFIRST_CHECKPOINT": "saved"})
    assert done.returncode == 1 and "give each a folder of its own" in done.stderr


def test_a_checkpoint_is_written_before_slurms_time_limit(tmp_path, spawn):
    (tmp_path / "slowly").touch()
    spawn(*RUN, "--checkpoint", "saved", *solver("cpp"), 10**9, cwd=tmp_path,
          env={**ENV, "SLURM_JOB_END_TIME": str(int(time.time()) + 4)})
    eventually(lambda: steps_in(tmp_path / "saved"))


def test_the_writer_may_be_killed_at_each_system_call(tmp_path, start):
    def command(steps):
        return [*RUN, "--checkpoint", "saved", "--accept-changes", *solver("cpp"), steps]

    def write(*options):
        """Has the writer save step 30 beside steps 10 and 20, under strace."""
        shutil.rmtree(tmp_path / "saved")
        shutil.copytree(tmp_path / "before", tmp_path / "saved")
        daemon = start("--fresh", "--size", "1M")
        run(*solver("cpp"), 30, cwd=tmp_path, env={**daemon.env, "HEADFIRST_RANK": "0"}, check=True)
        done = run(tool("strace"), "-o", "trace", *options, BIN / "headfirst", "write-checkpoints",
                   cwd=tmp_path, env={**daemon.env, "HEADFIRST_CHECKPOINT": "saved"},
                   stdin=subprocess.DEVNULL)
        daemon.kill()
        return done.returncode

    if run(tool("strace"), "true").returncode:
        pytest.skip("tracing a process is not allowed here")
    expected = run(*RUN, *solver("cpp"), 40, cwd=tmp_path, check=True).stdout
    for steps in 10, 20:
        run(*command(steps), cwd=tmp_path, check=True)
    shutil.copytree(tmp_path / "saved", tmp_path / "before")
    assert write("-e", "trace=%file,pwrite64,fsync") == 0
    trace = (tmp_path / "trace").read_text()
    earlier, later = (re.findall(r"^(?!\w*stat)\w+", text, re.M)  # A stat changes nothing.
                      for text in trace.split(".draft", 1))
    counts, resumed = collections.Counter(earlier), set()
    for call in later:
        counts[call] += 1
        assert write("-e", f"inject={call}:signal=KILL:when={counts[call]}") != 0
        done = run(*command(40), cwd=tmp_path, check=True)
        assert done.stdout == expected and "damaged" not in done.stderr
        assert sorted(os.listdir(tmp_path / "saved"))[0] == "lock"  # No draft is left.
        resumed |= set(re.findall(r"going on from step (\d+)", done.stderr))
    assert len(later) > 30 and resumed == {"20", "30"}
