"""The manual's installation with conda, by an ordinary user on a system that is only glibc 2.28."""

import os
import platform
import re
import shutil

import pytest
from harness import ROOT, run, tool

pytestmark = [pytest.mark.slow, pytest.mark.docker]

USER = 4321
# What activation does, and the manual's other lines.
INSTALL = """
    export CONDA_PREFIX=$HOME/environment PATH=$HOME/environment/bin:$PATH
    for script in $CONDA_PREFIX/etc/conda/activate.d/*.sh; do source $script; done
    cd $HOME/source
    {}
    cd $HOME"""
USE = """
    examples=$HOME/source/client/examples
    mkdir project
    cat >project/CMakeLists.txt <<END
        cmake_minimum_required(VERSION 3.22)
        project(user CXX)
        find_package(headfirst REQUIRED)
        add_executable(hello $examples/hello.cc)
        target_link_libraries(hello headfirst::client)
END
    cmake -G Ninja -S project -B source/build-conda/bin
    cmake --build source/build-conda/bin
    cc $examples/hello.c -o hello_c $(pkg-config --cflags --libs headfirst)
    gfortran first.f90 -o first $(pkg-config --cflags --libs headfirst-fortran)
    headfirst run -- ./hello_c
    headfirst run -- ./first
    python first.py
    echo >source/scripts/build  # The demo is to run what has been installed.
    source/scripts/demo
    python -c 'import os; print(os.getuid(), os.confstr("CS_GNU_LIBC_VERSION"))'"""
FORTRAN = """use headfirst
type(hf_client) :: client
type(hf_block) :: block
integer, pointer :: cells(:)
call client%connect()
call client%allocate(block, cells, [7])
print '(a, i0)', 'Fortran has ', size(cells)
end
"""


@pytest.fixture
def home(tmp_path):
    """The user's folder: the source, its environment, and another with a shell and its tools."""
    conda = tool("micromamba")
    run(conda, "env", "create", "--yes", "--always-copy", "--prefix", tmp_path / "environment",
        "--file", ROOT / "environment.yml", check=True, timeout=1800)
    run(conda, "create", "--yes", "--always-copy", "--prefix", tmp_path / "shell", "--channel",
        "conda-forge", "--override-channels", "bash", "coreutils", "grep", "sed", check=True)
    (tmp_path / "shell/bin/sh").symlink_to("bash")
    run(tool("git"), "clone", ROOT, tmp_path / "source", check=True)
    program = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text())[-1]
    (tmp_path / "first.py").write_text(program)
    (tmp_path / "first.f90").write_text(FORTRAN)
    return tmp_path


@pytest.fixture
def image(home, tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    sysroot = home / f"environment/{platform.machine()}-conda-linux-gnu/sysroot"
    shutil.copytree(sysroot / "lib64", root / "lib64", symlinks=True)
    (root / "usr").mkdir()
    (root / "tmp").mkdir()
    for link, target in {"lib": "lib64", "bin": home / "shell/bin", "usr/bin": "/bin"}.items():
        (root / link).symlink_to(target)
    root.chmod(0o755)
    (root / "tmp").chmod(0o1777)
    name = run("bash", "-c", f"tar -C {root} -c . | docker import -", check=True).stdout.strip()
    yield name
    run("docker", "rmi", name)


def test_it_builds_installs_and_runs_in_four_languages(base_image, home, image):
    lines = re.search(r"(?s)conda activate headfirst\n(.*?)```",
                      (ROOT / "docs/installing.md").read_text())[1]
    user = os.getuid() or USER
    run("chown", "-R", "--no-dereference", user, home, check=True)
    output = run("docker", "run", "--rm", "--init", "--network=none", "--shm-size=256m",
                 f"--user={user}", "-e", f"HOME={home}", "-v", f"{home}:{home}", image,
                 "bash", "-ec", INSTALL.format(lines) + USE, check=True, timeout=3600).stdout
    assert "Fortran has 7\n20\n" in output and "SEGFAULT" in output
    assert output.endswith(f"{user} glibc 2.28\n")
