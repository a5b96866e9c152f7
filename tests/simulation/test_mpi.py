"""Simulation(comm) on one host. tests/deploy/test_hosts.py has many."""

import sys
import textwrap

import pytest
from harness import run, tool
from launching import RUN
from mpi import OPEN_MPI, build_solver, logs
from simulating import ENV, HEAD, KILL_ONCE, needs_python, steps_in


def mpirun(ranks=3):
    return [tool("mpirun"), *OPEN_MPI, "-n", ranks]


def run_code(folder, code, *options):
    pytest.importorskip("mpi4py")
    (folder / "program.py").write_text(
        HEAD + KILL_ONCE + "from mpi4py import MPI\n" + textwrap.dedent(code))
    return run(*RUN, *options, "--", *mpirun(2), sys.executable, "program.py", cwd=folder, env=ENV,
               timeout=120)


@pytest.mark.parametrize("launcher", [True, False], ids=["headfirst run", "mpirun alone"])
@pytest.mark.parametrize("language", ["python", "c", "mpi", "mpi_f08"])
def test_a_second_run_goes_on_from_the_first(tmp_path, language, launcher):
    solver = build_solver(language, tmp_path)
    command = [*([*RUN, "--"] if launcher else []), *mpirun(), *solver]
    options = {"cwd": tmp_path, "check": True, "timeout": 120}
    whole = run(*command, 20, env=ENV, **options).stdout, logs(tmp_path)
    saving = {**ENV, "HEADFIRST_CHECKPOINT": "saved", "HEADFIRST_ACCEPT_CHANGES": "1"}
    run(*command, 9, env=saving, **options)
    second = run(*command, 20, env=saving, **options)
    assert "going on from step 9" in second.stderr and steps_in(tmp_path / "saved") == [9, 20]
    assert (second.stdout, logs(tmp_path)) == whole and len(whole[1]) == 3


@needs_python
@pytest.mark.parametrize("failure", ["kill_once()", "assert attempt > 1", "time.sleep(nap)"])
def test_ranks_restart_from_memory_after_a_death_an_error_or_a_hang(tmp_path, failure):
    done = run_code(tmp_path, f"""
        attempt = int(os.environ["HEADFIRST_ATTEMPT"])
        nap = 1000 * (attempt == 1)
        sim = headfirst.Simulation(MPI.COMM_WORLD, every=2)
        x = sim.zeros("x", 2)
        for step in sim.steps(8):
            x[sim.rank] += step
            if (step, sim.rank) == (5, 1):
                {failure}
        if sim.rank == 0:
            print(x.tolist())
        """, "--restarts", 1, "--step-timeout", 5)
    assert (done.returncode, done.stdout) == (0, "[28.0, 28.0]\n"), done.stderr
    assert "going on from step 4" in done.stderr


@needs_python
@pytest.mark.parametrize("counter, status", [("sim.state", 0), ("sys", 3)])
def test_the_check_finds_what_a_later_rank_has_forgotten(tmp_path, counter, status):
    done = run_code(tmp_path, f"""
        sim = headfirst.Simulation(MPI.COMM_WORLD)
        sim.state.total = {counter}.count = 0
        for step in sim.steps(20):
            {counter}.count += 1
            sim.state.total += sim.rank * {counter}.count
        """, "--check-restart")
    assert done.returncode == status, done.stderr


@needs_python
def test_large_unsigned_numbers_are_compared_as_such(tmp_path):
    done = run_code(tmp_path, """
        sim = headfirst.Simulation(MPI.COMM_WORLD)
        assert sim.max(np.uint64(sim.rank * 2**63 + 1)) == np.uint64(2**63 + 1)
        """)
    assert done.returncode == 0, done.stderr


@needs_python
def test_ranks_that_disagree_on_their_loop_are_told(tmp_path):
    done = run_code(tmp_path, """
        sim = headfirst.Simulation(MPI.COMM_WORLD)
        sim.steps(5 + sim.rank)
        """)
    assert done.returncode != 0 and "all ranks must make the same calls" in done.stderr


@needs_python
def test_what_is_no_communicator_is_refused():
    import headfirst

    with pytest.raises(TypeError, match="MPI.COMM_WORLD"):
        headfirst.Simulation(4)
