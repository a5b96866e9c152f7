import shutil
import ssl

import pytest
from harness import BUILD, ROOT, run, tool

PROJECT = """
cmake_minimum_required(VERSION 3.22)
project(user CXX)
{}
add_executable(hello hello.cc)
target_link_libraries(hello headfirst::client headfirst::core)
"""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks every test that uses `base`, and so Docker, before `-m` selects among them."""
    for item in items:
        if "base" in item.fixturenames:
            item.add_marker(pytest.mark.docker)


@pytest.fixture(scope="session")
def base_image():
    """Gives the name of a bare image of a version of Debian."""
    if run(tool("docker"), "info").returncode != 0:
        pytest.skip("no Docker engine is running")
    return lambda version: run(ROOT / "docker/base", version, check=True,
                               timeout=900).stdout.strip()


@pytest.fixture(scope="session")
def base(request, base_image):
    """That of Debian 12, or of the version that is its parameter."""
    return base_image(getattr(request, "param", 12))


@pytest.fixture(scope="session")
def repository(tmp_path_factory):
    """A git URL for what is committed, outside the checkout."""
    path = tmp_path_factory.mktemp("git") / "headfirst.git"
    run(tool("git"), "clone", "--bare", ROOT, path, check=True)
    return f"file://{path}"


@pytest.fixture(scope="session")
def in_clean_clone(tmp_path_factory, repository):
    """Runs a script in a clone, in a new container. Only the compiler's cache lasts, in build/.

    Its pip trusts the certificates that this host trusts, as it must behind a company's proxy.
    """
    certificates = ssl.get_default_verify_paths().cafile
    trust = ["-v", f"{certificates}:/ca.crt:ro", "-e", "PIP_CERT=/ca.crt"] if certificates else []
    clone = tmp_path_factory.mktemp("clone")
    run("git", "clone", repository, clone, check=True)

    def run_script(image, script, *docker_options):
        cache = BUILD / f"ccache-{image.replace(':', '-')}"
        return run("docker", "run", "--rm", "--network=host", "-v", f"{clone}:/clone:ro",
                   "-v", f"{cache}:/ccache", "-e", "CCACHE_DIR=/ccache", *trust, *docker_options,
                   image, "bash", "-ec", f"cp -r /clone /headfirst; cd /headfirst; {script}",
                   check=True, timeout=3600)

    return run_script


@pytest.fixture
def cmake_project(tmp_path):
    """Writes a user's project, which gets headfirst with the given commands."""
    def write(getting):
        (tmp_path / "CMakeLists.txt").write_text(PROJECT.format(getting))
        shutil.copy(ROOT / "client/examples/hello.cc", tmp_path)
    return write
