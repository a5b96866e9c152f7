"""headfirst as its users get it, outside the checkout."""

import shutil

import pytest
from harness import BUILD, ROOT, run

PROJECT = """
cmake_minimum_required(VERSION 3.22)
project(user CXX)
{}
add_executable(hello hello.cc)
target_link_libraries(hello headfirst::client headfirst::core)
"""
FIND = "find_package(headfirst 0.1 REQUIRED)"


def make_project(folder, getting):
    (folder / "CMakeLists.txt").write_text(PROJECT.format(getting))
    shutil.copy(ROOT / "client/examples/hello.cc", folder)


def build_and_run(folder, daemon, *flags):
    run("cmake", "-G", "Ninja", "-S", folder, "-B", folder / "build", *flags, check=True)
    run("cmake", "--build", folder / "build", "--parallel", 2, check=True, timeout=900)
    run(folder / "build/hello", env=daemon.env, check=True)
    assert daemon.json("stats")["allocations"] > 0


def test_find_package(tmp_path, daemon):
    run("cmake", "--install", BUILD, "--prefix", tmp_path / "prefix", check=True)
    for program in ("headfirst", "headfirstd"):
        assert f"{program} 0." in run(tmp_path / "prefix/bin" / program, "--version").stdout
    make_project(tmp_path, FIND)
    build_and_run(tmp_path, daemon, f"-DCMAKE_PREFIX_PATH={tmp_path}/prefix")


@pytest.mark.slow
def test_fetch_content(tmp_path, daemon, repository):
    make_project(tmp_path, f"""
        include(FetchContent)
        FetchContent_Declare(headfirst GIT_REPOSITORY {repository} GIT_TAG main)
        FetchContent_MakeAvailable(headfirst)""")
    build_and_run(tmp_path, daemon)


@pytest.mark.slow
def test_the_deb_in_a_clean_container(tmp_path, base):
    shutil.copy(ROOT / run(ROOT / "scripts/package", check=True, timeout=900).stdout.split()[-1],
                tmp_path)
    make_project(tmp_path, FIND)
    done = run("docker", "run", "--rm", "--network=host", "-v", f"{tmp_path}:/user:ro", base,
               "bash", "-ec", """
        apt-get update -qq
        apt-get install -y -qq --no-install-recommends /user/*.deb
        setpriv --reuid headfirst --regid headfirst --clear-groups headfirstd --dir /dev/shm/h &
        export HEADFIRST_DIR=/dev/shm/h
        headfirst load --wait 30 --clients 4 --seconds 1
        apt-get install -y -qq --no-install-recommends cmake g++ make systemd \\
            $(dpkg-query -W -f '${Recommends}' headfirst | tr -d ,)
        systemd-analyze verify /usr/lib/systemd/system/headfirst.service
        cmake -S /user -B /build && cmake --build /build && /build/hello
        """, check=True, timeout=900)
    assert "0 damaged, 0 lost, 0 leaked" in done.stdout


@pytest.mark.slow
def test_the_readmes_two_commands_in_a_clean_container(tmp_path, base, repository):
    run("git", "clone", repository, tmp_path / "clone", check=True)
    done = run("docker", "run", "--rm", "--network=host", "-v", f"{tmp_path}/clone:/clone:ro", base,
               "bash", "-ec", "cp -r /clone /headfirst; cd /headfirst; scripts/demo; scripts/test",
               check=True, timeout=3000)
    assert "SEGFAULT" in done.stdout and "100% tests passed" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_pip(tmp_path, repository, source):
    run("/usr/bin/python3", "-m", "venv", "--system-site-packages", tmp_path / "venv", check=True)
    pip = [tmp_path / "venv/bin/pip", "--disable-pip-version-check"]
    wanted = f"git+{repository}#subdirectory=client/python"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT / "client/python", check=True,
            timeout=1200)
        wanted, = tmp_path.glob("*.whl")
    run(*pip, "install", "--no-index", wanted, check=True, timeout=1200)
    shutil.copy(ROOT / "client/python/examples/particles.py", tmp_path)
    run(tmp_path / "venv/bin/python", "particles.py", cwd=tmp_path, check=True)
    assert (tmp_path / "particles.png").exists()
    run(tmp_path / "venv/bin/headfirst", "--version", check=True)
