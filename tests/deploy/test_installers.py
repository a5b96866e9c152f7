"""The wheel of `scripts/test wheel`, wherever the usual installers put it."""

import os
import signal
import sys
from pathlib import Path

import pytest
from harness import BIN, run

WHEEL = os.environ.get("HEADFIRST_WHEEL")
pytestmark = pytest.mark.skipif(not WHEEL, reason="`scripts/test wheel` runs it")

BASE_PYTHON = Path(sys.executable).resolve()
PIP = f"{sys.executable} -m pip install --quiet --no-deps --ignore-installed"
# Each leaves the commands in $HOME/bin.
INSTALLATIONS = {
    "pip-user": f"{BASE_PYTHON} -m venv --system-site-packages --without-pip venv; "
                f"{sys.executable} -m pip --python venv/bin/python install --quiet --no-deps "
                "--user $WHEEL; ln -s .local/bin bin",
    "pip-target": f"{PIP} --target lib $WHEEL; ln -s lib/bin bin; export PYTHONPATH=$HOME/lib",
    "uv-pip": f"{BIN}/uv venv --python {BASE_PYTHON} 'a b'; "
              f"{BIN}/uv pip install --python 'a b' --no-deps $WHEEL; ln -s 'a b/bin' bin",
    "uv-tool": f"UV_TOOL_BIN_DIR=$HOME/bin {BIN}/uv tool install --python {BASE_PYTHON} $WHEEL",
    "pipx": f"PIPX_BIN_DIR=$HOME/bin {BIN}/pipx install --python {BASE_PYTHON} $WHEEL",
    "copy": f"mkdir bin; cp {BIN}/headfirst {BIN}/headfirstd bin",
}


@pytest.mark.parametrize("installation", INSTALLATIONS)
def test_the_commands_run(tmp_path, installation):
    home = tmp_path / "home"
    home.mkdir()
    # Only what is installed moves. The user's settings for the package index stay.
    places = {"PYTHONUSERBASE": home / ".local", "UV_TOOL_DIR": home / "uv",
              "PIPX_HOME": home / "pipx"}
    done = run("bash", "-ec", f"""
        {{ {INSTALLATIONS[installation].replace("$HOME", str(home))}; }} >&2
        bin/headfirstd --version
        bin/headfirst run -- bin/headfirst health""",
               cwd=home, env={**os.environ, **places, "WHEEL": WHEEL}, check=True)
    assert done.stdout.startswith("headfirstd 0.") and "SERVING" in done.stdout


@pytest.mark.parametrize("locale", [{}, {"LC_CTYPE": "C"}, {"LANG": "C.UTF-8"}])
def test_a_rank_inherits_nothing_of_pythons_start(locale):
    shell = ["/bin/sh", "-c", "echo ${LC_CTYPE-unset}; exec /bin/grep SigIgn /proc/$$/status"]
    ranks = run(BIN / "headfirst", "run", "--", *shell, env=locale, check=True)
    assert ranks.stdout == run(*shell, env=locale, check=True).stdout


def test_the_process_that_was_started_is_the_daemon(daemon):
    assert os.readlink(f"/proc/{daemon.process.pid}/exe").endswith("/headfirst/headfirstd")
    daemon.process.send_signal(signal.SIGINT)
    assert daemon.process.wait(30) == 0


def test_the_package_says_the_wheels_version():
    import headfirst
    assert Path(WHEEL).name.startswith(f"headfirst-{headfirst.__version__}-")


def test_an_interpreters_own_cxx_runtime_is_the_one_that_is_loaded():
    """What is imported later, such as conda's torch, needs that newer one."""
    own = Path(sys.base_prefix, "lib/libstdc++.so.6")
    if not own.exists():
        pytest.skip("this Python has no libstdc++ of its own")
    maps = run(sys.executable, "-c", "import headfirst; print(open('/proc/self/maps').read())",
               check=True).stdout
    assert {word for word in maps.split() if "libstdc++" in word} == {str(own.resolve())}
