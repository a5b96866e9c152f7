"""headfirst.Simulation: what its state may be, its collectives, and its mistakes."""

import re
import sys

import pytest
from harness import BIN, eventually, run
from launching import RUN
from simulating import ENV, needs_python, simulate, solver

pytestmark = needs_python

# A program is what comes before the loop, a step, and what it prints afterwards.
PROGRAM = """
sim = headfirst.Simulation(every=1)
s = sim.state
{}
for step in sim.steps(12):
    {}
    if step == 5 and sys.argv[1:]:
        kill_once()
print({})
"""
SOUND = {
    "another name": ("u = s.u = np.ones(3)", "u *= 2", "u, s.u"),
    "swapped": ("a = s.a = np.ones(3); b = s.b = np.zeros(3)",
                "s.b[:] = s.a + step; s.a, s.b = s.b, s.a", "a, b, s.a"),
    "rebound": ("first = s.u = np.ones(3)", "s.u = s.u + first", "first, s.u"),
    "grown": ("s.u, s.all = np.ones(1), []",
              "s.u = np.append(s.u, step); s.all.append(s.u[-2:].copy())", "s.u, s.all"),
    "added and removed": ("s.old = 1", "vars(s).pop('old', 0); s.new = step", "vars(s)"),
    "overlapping": ("u = s.u = np.zeros((4, 4), order='F'); s.inner = u[1:-1, ::-2]",
                    "s.inner += s.u.sum() + 1", "u"),
    "overlapping and new": ("", "step or setattr(s, 'u', np.ones(4)); "
                            "step or setattr(s, 'v', s.u[1:]); s.v += s.u[:-1].sum()", "s.u"),
    "columns": ("both = np.ones((3, 2)); s.x, s.v = both.T", "s.x += s.v; s.v *= 2", "both"),
    "a view of zeros": ("x = sim.zeros('x', (2, 4)); s.old, s.new = x",
                        "s.new[:] = s.old + 1; s.old, s.new = s.new, s.old", "x"),
    "nested": ("u, big = np.ones(2), np.ones(10_000); s.fields = {'u': u, 'big': [big]}",
               "u *= 2; big += u[0]", "u, s.fields['big'][0].sum()"),
    "unusual arrays": ("s.a = [np.zeros(2, 'i1,f8'), np.zeros((0, 3)), np.array(1), "
                       "np.zeros(2, 'M8[s]'), np.array([{1}]), np.matrix(1.0), np.eye(2)[::-1]]; "
                       "s.t, s.none = np.zeros(2, 'M8[s]'), np.zeros(0)",
                       "s.a[0]['f1'] += 1; s.a[2] += 1; s.a[3] += 1; s.a[5] *= 2; s.t += 1",
                       "s.a, s.t, s.none"),
    "sets and generators": ("import random; s.seen, s.r = set(), random.Random(1); "
                            "s.rng = np.random.RandomState(1)",
                            "s.seen.add(str(s.r.random() + s.rng.rand()))", "sorted(s.seen)"),
    "its own count": ("s.count = 0", "s.count += 1", "s.count"),
    "a log": ("log = sim.open('log'); print('head', file=log)", "print(step, file=log)",
              "log.close(), open('log').read()"),
    "a log that is opened at each step": (
        "open('log', 'a').close()", "f = sim.open('log', 'ab'); f.write(b'%d' % step); f.close()",
        "open('log').read()"),
}
FORGETFUL = {
    "a time": ("t = s.x = 0", "t += 1; s.x += t", '"x"'),
    "a generator": ("rng = np.random.default_rng(1); s.x = 0", "s.x += rng.random()", '"x"'),
    "a stale array": ("a = s.a = np.ones(1); b = np.ones(1)", "b += a; a, b = b, a", '"a"'),
    "a counter of output": ("log, n = sim.open('log'), 0",
                            "n += 1; n % 4 or print(step, file=log)", "the file log"),
    "a log of its own": ("log = open('log', 'a')", "print(step, file=log)", "did not open"),
}


@pytest.mark.parametrize("parts", SOUND.values(), ids=SOUND)
def test_a_restart_changes_nothing(tmp_path, parts):
    code = PROGRAM.format(*parts)
    expected = simulate(tmp_path, code, check=True).stdout
    for options in ["--restarts", 1], ["--checkpoint", "saved"]:
        (tmp_path / "log").unlink(missing_ok=True)
        done = simulate(tmp_path, code, *options, arguments=["kill"])
        if "saved" in options:
            done = simulate(tmp_path, code, *options, "--accept-changes")
        assert done.stdout == expected and "going on from step 5" in done.stderr, done.stderr
    assert "are sound" in simulate(tmp_path, code, "--check-restart", check=True).stderr


@pytest.mark.parametrize("before, step, named", FORGETFUL.values(), ids=FORGETFUL)
def test_the_check_names_what_was_forgotten(tmp_path, before, step, named):
    done = simulate(tmp_path, PROGRAM.format(before, step, ""), "--check-restart")
    assert done.returncode == 3 and named in done.stderr and "has forgotten" in done.stderr


def test_the_check_tells_a_program_that_does_not_repeat_itself(tmp_path):
    done = simulate(tmp_path, PROGRAM.format("", "s.x = os.getpid()", ""), "--check-restart")
    assert done.returncode == 3 and "does not repeat itself" in done.stderr
    seeded_once = PROGRAM.format("s.rng = np.random.default_rng()", "s.x = s.rng.random()", "")
    simulate(tmp_path, seeded_once, "--check-restart", check=True)
    assert "needs a program" in simulate(tmp_path, "", "--check-restart").stderr


def test_appending_keeps_what_the_file_had_and_repeats_nothing(tmp_path):
    (tmp_path / "log").write_text("old ")
    simulate(tmp_path, """
        sim = headfirst.Simulation()
        log = sim.open("log", "a")
        print("head", file=log, flush=True)
        kill_once()""", "--restarts", 1, check=True)
    assert (tmp_path / "log").read_text() == "old head\n"


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_collectives_give_every_rank_the_bits_of_the_order_of_ranks(tmp_path, ranks):
    simulate(tmp_path, """
        import functools
        sim = headfirst.Simulation()
        parts = [sim.part(13)] * sim.ranks
        assert sim.sum(len(range(13)[parts[0]])) == 13 and sim.max(parts[0].stop) == 13
        for shape in (), (0,), (3,), (70, 50), (300_001,):
            for dtype in "f8", "f4", "i8", "u1", "c16", ">i4":
                all = [np.asarray(np.random.default_rng(rank).random(shape) * 200).astype(dtype).T
                       for rank in range(sim.ranks)]
                own = all[sim.rank].copy()
                for call, how in (sim.sum, np.add), (sim.min, np.minimum), (sim.max, np.maximum):
                    if dtype != "c16" or how is np.add:
                        with np.errstate(over="ignore"):
                            assert np.array_equal(call(own), functools.reduce(how, all))
                assert np.array_equal(sim.broadcast(own, sim.ranks - 1), all[-1])
                assert np.array_equal(own, all[sim.rank])
        results = sim.sum(1.5), sim.sum(True), sim.max(sim.rank == 0), sim.min(np.float32(1))
        assert [type(result) for result in results] == [float, int, bool, np.float32]
        assert sim.sum(np.float64(1) if sim.rank else 1.0) == sim.ranks
        assert np.isnan(sim.max(float("nan") if sim.rank == sim.ranks - 1 else 1.0))
        """, "-n", ranks, check=True)


@pytest.mark.parametrize("first, second", [
    ("sim.sum(1.0)", "sim.max(1.0)"), ("sim.sum(1.0)", "sim.sum(1)"),
    ("sim.sum(np.ones((2, 3)))", "sim.sum(np.ones((3, 2)))"),
    ("sim.broadcast(1, 0)", "sim.broadcast(1, 1)"), ("sim.barrier()", "sim.steps(1)"),
    ("sim.zeros('a', 1)", "sim.zeros('b', 1)"), ("sim.steps(1)", "sim.steps(2)"),
    ("list(sim.steps(2))", "[sim.sum(1) for _ in sim.steps(2)]")])
def test_ranks_that_disagree_all_get_an_error(tmp_path, first, second):
    done = simulate(tmp_path, f"""
        sim = headfirst.Simulation()
        try:
            {first} if sim.rank == 0 else {second}
        except ValueError as error:
            print(error)""", "-n", 2, check=True)
    assert done.stdout.count("all ranks must make the same calls") == 2


@pytest.mark.parametrize("code, said", [
    ("list(sim.steps(1)); sim.steps(1)", "keep the phase in the state"),
    ("list(sim.steps(1)); sim.close(); time.sleep(0.5); headfirst.Simulation()", "has only one"),
    ("headfirst.Simulation()", "has a Simulation already"),
    ("for step in sim.steps(9):\n    if (step, sim.rank) == (3, 1): break", "has left while"),
    ("for step in sim.steps(1): sim.zeros('late', 1)", "make it before the loop"),
    ("sim.state.f = lambda: 0; sim.steps(1)", "state.f cannot be pickled"),
    ("sim.open('log', 'r+')", "only grows"), ("sim.open('no/log')", "cannot write no/log"),
    ("sim.sum('text')", "numbers and arrays"), ("sim.broadcast(1, 2)", "from 0 to 1"),
    ("os.fork() or sim.barrier(); sys.exit(os.wait()[1] != 0)", "a forked child is no rank")])
def test_a_mistake_is_named(tmp_path, code, said):
    done = simulate(tmp_path, "sim = headfirst.Simulation()\n" + code, "-n", 2)
    assert done.returncode == 1 and said in done.stderr, done.stderr


def test_all_ranks_know_which_steps_end_with_a_checkpoint(tmp_path):
    done = simulate(tmp_path, """
        sim = headfirst.Simulation(every=3)
        print([step for step in sim.steps(8) if sim.checkpoint_due])""", "-n", 2, check=True)
    assert done.stdout == "[2, 5, 7]\n" * 2
    done = simulate(tmp_path, """
        sim, due = headfirst.Simulation(), []
        for step in sim.steps():
            due += [step] * sim.checkpoint_due
            if len(due) == 4:
                break
        print(due)""", "-n", 3, check=True)
    assert len(set(done.stdout.splitlines())) == 1 and done.stdout.startswith("[0, ")


def test_the_step_timeout_times_only_the_steps(tmp_path):
    done = simulate(tmp_path, """
        sim = headfirst.Simulation()
        time.sleep(3)
        for step in sim.steps(5):
            while (step, sim.rank, os.environ["HEADFIRST_ATTEMPT"]) == (3, 1, "1"):
                time.sleep(1)
        time.sleep(3)""", "-n", 2, "--restarts", 1, "--step-timeout", 2, "--checkpoint", "saved")
    assert done.returncode == 0 and re.search(r"step 3 has not ended.*: rank 1 \(", done.stderr)


def test_top_and_the_metrics_show_the_step(shm, tmp_path, spawn):
    from urllib.request import urlopen

    (tmp_path / "slowly").touch()
    job = spawn("sh", "-c", 'exec "$@" 2>&1', "-", *RUN, "--dir", shm / "job", "--checkpoint",
                "saved", "--checkpoint-every", 0, "--http", "127.0.0.1:0", "--", *solver("cpp"),
                10**9, cwd=tmp_path)
    ports = next(line for line in job.stdout if "HTTP on " in line)
    address = ports.split("HTTP on ")[1].split()[0].rstrip(",.")
    eventually(lambda: re.search(
        r"step [\d,]+, [1-9][\d.,]* steps a second; last checkpoint: step \S+ on disk: step",
        run(BIN / "headfirst", "top", "--count", 1, "--dir", shm / "job").stdout))
    metrics = urlopen(f"http://{address}/metrics").read().decode()
    assert re.findall(r"\nheadfirst_simulation_(\w+) [1-9]", metrics) == [
        "step", "steps_per_second", "checkpoint_step", "saved_step"]
    assert b'"steps_per_second"' in urlopen(f"http://{address}/state").read()
    job.terminate()
    job.wait(60)


def test_without_the_launcher_it_leaves_nothing(tmp_path):
    done = run(sys.executable, "-c", """if True:
        import os, headfirst
        with headfirst.Simulation() as sim:
            x = sim.zeros("x", 3)
            for step in sim.steps(4):
                x += sim.sum(step)
        print(sim.rank, sim.ranks, x, os.path.exists(sim.client.dir))""", env=ENV, check=True)
    assert (done.stdout, done.stderr) == ("0 1 [6. 6. 6.] False\n", "")
