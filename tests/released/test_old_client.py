"""The released client, built from its commit, against today's daemon.

HEADFIRST_RELEASED may name a checkout of that commit that is already built in its build/.
"""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from harness import BIN, ROOT, eventually, run, tool

pytestmark = pytest.mark.slow

COMMIT = "b109b7f"
HERE = Path(__file__).parent
PROJECT = f"""
cmake_minimum_required(VERSION 3.22)
project(user CXX)
find_package(headfirst 0.1.0 EXACT REQUIRED)
add_executable(released_api "{HERE}/api.cc")
target_link_libraries(released_api headfirst::client headfirst::core)
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The released commit's build directory."""
    if tree := os.environ.get("HEADFIRST_RELEASED"):
        return Path(tree).resolve() / "build"
    tree = tmp_path_factory.mktemp("released")
    if run(tool("git"), "-C", ROOT, "archive", "-o", tree / "source.tar", COMMIT).returncode != 0:
        pytest.skip(f"this checkout lacks commit {COMMIT}: fetch it, or set HEADFIRST_RELEASED")
    run("tar", "-xf", "source.tar", cwd=tree, check=True)
    run(tree / "scripts/install-deps", "build", "python", check=True, timeout=900)
    run("cmake", "--preset", "default", "-DHEADFIRST_WERROR=OFF", cwd=tree, check=True)
    run("cmake", "--build", "build", "--parallel", os.cpu_count(), "--target", "headfirst",
        "headfirstd", "_core", cwd=tree, check=True, timeout=1800)
    return tree / "build"


@pytest.fixture(scope="module")
def mixed(released, tmp_path_factory):
    """A build directory in which everything is the released commit's but the daemon."""
    root = tmp_path_factory.mktemp("mixed")
    run("cmake", "--install", released, "--prefix", root, check=True)
    shutil.copytree(released / "python", root / "python")
    for daemon in (root / "bin/headfirstd", root / "python/headfirst/headfirstd"):
        daemon.unlink()
        daemon.symlink_to(BIN / "headfirstd")
    (root / "CMakeLists.txt").write_text(PROJECT)
    run("cmake", "-G", "Ninja", "-S", root, "-B", root / "build", f"-DCMAKE_PREFIX_PATH={root}",
        f"-DCMAKE_RUNTIME_OUTPUT_DIRECTORY={root}/bin", check=True)
    run("cmake", "--build", root / "build", check=True, timeout=900)
    return root


@pytest.mark.parametrize("tests", ["test_api.py", "test_command.py"])
def test_the_released_libraries_and_command_work(mixed, tests):
    run(sys.executable, "-m", "pytest", HERE / tests, env={**os.environ, "HEADFIRST_BUILD": mixed},
        check=True, timeout=600)


def test_the_released_package_works_in_a_sparse_region(mixed, start):
    run(sys.executable, "-c", """if True:
        import headfirst
        client = headfirst.connect()
        client.publish("grid", client.zeros(1 << 25) + 1)
        assert headfirst.__version__ == "0.1.0" and client.open("grid").sum() == 1 << 25
        """, env={**start("--size", "auto").env, "PYTHONPATH": mixed / "python"}, check=True)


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
