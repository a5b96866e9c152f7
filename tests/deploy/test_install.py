"""headfirst as its users get it, outside the checkout."""

import re
import shutil
import sys

import pytest
from harness import BUILD, ROOT, run


def build_and_run(folder, daemon, *flags):
    run("cmake", "-G", "Ninja", "-S", folder, "-B", folder / "build", *flags, check=True)
    run("cmake", "--build", folder / "build", "--parallel", 2, check=True, timeout=900)
    run(folder / "build/hello", env=daemon.env, check=True)
    assert daemon.json("stats")["allocations"] > 0


def make_sdist(folder):
    run(sys.executable, "-m", "venv", folder / "tools", check=True)
    run(folder / "tools/bin/pip", "install", "build", check=True)
    run(folder / "tools/bin/python", "-B", "-m", "build", "--sdist", "--outdir", folder,
        ROOT / "client/python", check=True)
    return next(folder.glob("headfirst-*.tar.gz"))


def test_the_sdist_configures_outside_the_checkout(tmp_path):
    run("tar", "-xf", make_sdist(tmp_path), "-C", tmp_path, "--strip-components=1", check=True)
    assert "Requires-Dist: numpy>=1.22\n" in (tmp_path / "PKG-INFO").read_text()
    run("cmake", "-G", "Ninja", "-S", tmp_path, "-B", tmp_path / "build",
        "-DHEADFIRST_BUILD_PYTHON=ON", f"-DPython_EXECUTABLE={sys.executable}", check=True)


def test_find_package(tmp_path, daemon, cmake_project):
    run("cmake", "--install", BUILD, "--prefix", tmp_path / "prefix", check=True)
    for program in ("headfirst", "headfirstd"):
        assert f"{program} 0." in run(tmp_path / "prefix/bin" / program, "--version").stdout
    cmake_project("find_package(headfirst 0.1 REQUIRED)")
    build_and_run(tmp_path, daemon, f"-DCMAKE_PREFIX_PATH={tmp_path}/prefix")


@pytest.mark.slow
def test_fetch_content(tmp_path, daemon, repository, cmake_project):
    cmake_project(f"""
        include(FetchContent)
        FetchContent_Declare(headfirst GIT_REPOSITORY {repository} GIT_TAG main)
        FetchContent_MakeAvailable(headfirst)""")
    build_and_run(tmp_path, daemon)


@pytest.mark.slow
@pytest.mark.parametrize("base", [12, 13], indirect=True)
def test_the_readmes_two_commands_in_a_clean_container(base, in_clean_clone):
    done = in_clean_clone(base, "scripts/demo; scripts/test", "--shm-size=1g")
    assert "SEGFAULT" in done.stdout and "100% tests passed" in done.stdout
    assert not re.findall(r".*(?:\bwarning:|CMake.*Warning).*", done.stdout + done.stderr)


def test_the_tests_refuse_dockers_small_dev_shm_at_once(base):
    done = run("docker", "run", "--rm", "-v", f"{ROOT}/scripts:/scripts:ro", base, "/scripts/test")
    assert done.returncode == 1 and "--shm-size=1g" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("source", ["sdist", "git"])
def test_pip(tmp_path, repository, source):
    run(sys.executable, "-m", "venv", "--system-site-packages", tmp_path / "venv", check=True)
    pip = [tmp_path / "venv/bin/pip", "--disable-pip-version-check"]
    wanted = f"git+{repository}#subdirectory=client/python"
    if source == "sdist":
        run(*pip, "wheel", "--no-deps", "-w", tmp_path, make_sdist(tmp_path), check=True,
            timeout=1200)
        wanted, = tmp_path.glob("*.whl")
    run(*pip, "install", wanted, check=True, timeout=1200)
    shutil.copy(ROOT / "client/python/examples/particles.py", tmp_path)
    run(tmp_path / "venv/bin/python", "particles.py", cwd=tmp_path, check=True)
    assert (tmp_path / "particles.png").exists()
    run(tmp_path / "venv/bin/headfirst", "--version", check=True)
