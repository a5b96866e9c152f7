"""The released clients, each built from its commit, with today's daemon and today's clients.

HEADFIRST_RELEASED may name checkouts of those commits, with colons between them, that are already
built in their build/.
"""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
from harness import BIN, BUILD, ROOT, eventually, read_line, run, tool

pytestmark = pytest.mark.slow

COMMITS = FIRST, SECOND, THIRD = "b109b7f", "f663c2c", "0659cd3"
HERE = Path(__file__).parent
PROJECT = f"""
cmake_minimum_required(VERSION 3.22)
project(user C CXX)
find_package(headfirst REQUIRED)
function(program name source)
  add_executable(${{name}} "{HERE}/${{source}}")
  target_link_libraries(${{name}} ${{ARGN}})
endfunction()
program(released_api api.cc headfirst::client headfirst::core)
if(TARGET headfirst::fortran)
  enable_language(Fortran)
endif()
foreach(api ${{LATER_APIS}})
  program(released_${{api}} ${{api}}.cc headfirst::client)
  program(released_${{api}}_c ${{api}}.c headfirst::c)
  if(TARGET headfirst::fortran)
    program(released_${{api}}_fortran ${{api}}.f90 headfirst::fortran)
  endif()
endforeach()
"""
LATER_APIS = {FIRST: "", SECOND: "api2", THIRD: "api2;api3"}


@pytest.fixture(scope="module", params=COMMITS)
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def builds():
    """By commit, since pytest comes back to one after it has gone on to the next."""
    return {}


@pytest.fixture(scope="module")
def released(commit, builds, tmp_path_factory):
    if commit not in builds:
        builds[commit] = build_of(commit, tmp_path_factory)
    return builds[commit]


def build_of(commit, tmp_path_factory):
    """The released commit's build directory."""
    for tree in filter(None, os.environ.get("HEADFIRST_RELEASED", "").split(":")):
        if run(tool("git"), "-C", tree, "rev-parse", "HEAD", check=True).stdout.startswith(commit):
            return Path(tree).resolve() / "build"
    tree = tmp_path_factory.mktemp("released")
    if run(tool("git"), "-C", ROOT, "archive", "-o", tree / "source.tar", commit).returncode != 0:
        pytest.skip(f"this checkout lacks commit {commit}: fetch it, or set HEADFIRST_RELEASED")
    run("tar", "-xf", "source.tar", cwd=tree, check=True)
    run(tree / "scripts/install-deps", "build", "python", check=True, timeout=900)
    run("cmake", "--preset", "default", "-DHEADFIRST_WERROR=OFF", cwd=tree, check=True)
    targets = ["headfirst", "headfirstd", "_core"]
    if commit != FIRST:
        targets += [f"client/{part}/all" for part in ("c", "fortran")
                    if (tree / "build/client" / part).exists()]
    run("cmake", "--build", "build", "--parallel", os.cpu_count(), "--target", *targets,
        cwd=tree, check=True, timeout=1800)
    return tree / "build"


@pytest.fixture(scope="module")
def mixed(commit, released, tmp_path_factory):
    """A build directory in which everything is the released commit's but the daemon."""
    root = tmp_path_factory.mktemp("mixed")
    run("cmake", "--install", released, "--prefix", root, check=True)
    shutil.copytree(released / "python", root / "python")
    for daemon in (root / "bin/headfirstd", root / "python/headfirst/headfirstd"):
        daemon.unlink()
        daemon.symlink_to(BIN / "headfirstd")
    (root / "CMakeLists.txt").write_text(PROJECT)
    run("cmake", "-G", "Ninja", "-S", root, "-B", root / "build", f"-DCMAKE_PREFIX_PATH={root}",
        f"-DCMAKE_RUNTIME_OUTPUT_DIRECTORY={root}/bin", f"-DLATER_APIS={LATER_APIS[commit]}",
        check=True)
    run("cmake", "--build", root / "build", check=True, timeout=900)
    return root


@pytest.mark.parametrize("tests", ["test_api.py", "test_command.py"])
def test_the_released_libraries_and_command_work(commit, mixed, tests):
    chosen = " and ".join(f"not since_{later}" for later in COMMITS[COMMITS.index(commit) + 1:])
    run(sys.executable, "-m", "pytest", HERE / tests, "-m", chosen,
        env={**os.environ, "HEADFIRST_BUILD": mixed}, check=True, timeout=600)


def test_the_released_package_works_in_a_sparse_region(mixed, start):
    run(sys.executable, "-c", """if True:
        import headfirst, sys
        client = headfirst.connect()
        client.publish("grid", client.zeros(1 << 25) + 1)
        assert headfirst.__file__.startswith(sys.argv[1]) and client.open("grid").sum() == 1 << 25
        """, mixed, env={**start("--size", "auto").env, "PYTHONPATH": mixed / "python"},
        check=True)


@pytest.mark.parametrize("size", ["16M", "auto"])
@pytest.mark.parametrize("way", ["call", "batch", "arena"])
def test_released_clients_lose_nothing_when_the_daemon_is_killed(mixed, start, spawn, way, size):
    daemon = start("--size", size)
    load = spawn(mixed / "bin/headfirst", "load", "--clients", 2, "--way", way, "--seconds", 300,
                 "--live", 2000, "--json", env=daemon.env)
    eventually(lambda: sum(usage["blocks"] > 0 for usage in daemon.json("owners")["owners"]) == 2)
    daemon.kill()
    daemon = start()
    assert daemon.json("stats")["owners"] == 2
    load.terminate()
    report = json.loads(load.communicate(timeout=60)[0])
    assert load.returncode == 0 and report["allocations"] > 0, report
    daemon.await_stat("used_blocks", 0)


@pytest.mark.parametrize("commit, program", [(SECOND, "party.py"), (THIRD, "party.py"),
                                             (THIRD, "pipe_party.py")], indirect=["commit"])
@pytest.mark.parametrize("maker", ["released", "today's"])
def test_released_and_todays_clients_coordinate(commit, released, daemon, spawn, program, maker):
    def party(role, build):
        env = {**daemon.env, "PYTHONPATH": build / "python"}
        process = spawn(sys.executable, HERE / program, role, env=env)
        assert read_line(process).startswith(str(build))
        return process

    builds = (released, BUILD) if maker == "released" else (BUILD, released)
    survivor, victim = party("survivor", builds[0]), party("victim", builds[1])
    assert (victim.wait(120), survivor.wait(120)) == (-signal.SIGKILL, 0)


@pytest.mark.parametrize("commit", [SECOND, THIRD], indirect=True)
def test_todays_package_gets_what_the_released_one_puts(commit, released, daemon):
    for action, build in [("put", released), ("get", BUILD)]:
        run(sys.executable, HERE / "items.py", action,
            env={**daemon.env, "PYTHONPATH": build / "python"}, check=True)
