"""What a wheel is made of, and what its extension shows to the process."""

import re
import sys

import pytest
from harness import BIN, BUILD, ROOT, run


def test_the_wheels_version_is_the_programs():
    settings = (ROOT / "client/python/pyproject.toml").read_text()
    version = re.search(r'(?m)^version = "(.*)"', settings)[1]
    assert run(BIN / "headfirst", "--version").stdout.split() == ["headfirst", version]


@pytest.mark.parametrize("words", [["--version"], ["stats", "--dir", "/nonexistent"], ["--wrong"]])
def test_the_module_is_the_command(words):
    if not (BUILD / "python").exists():
        pytest.skip("this build has no Python package")
    module = run(sys.executable, "-m", "headfirst", *words, env={"PYTHONPATH": BUILD / "python"})
    command = run("headfirst", *words, env={"PATH": str(BIN)})
    assert (module.returncode, module.stdout, module.stderr) == (
        command.returncode, command.stdout, command.stderr)


def test_the_extension_exports_only_its_entry():
    extension = next(BUILD.glob("python/headfirst/_core.*.so"), None)
    if not extension:
        pytest.skip("this build has no Python package")
    assert run("nm", "-Dj", "--defined-only", extension, check=True).stdout == "PyInit__core\n"


@pytest.mark.parametrize("words, cause", [
    (["rpm"], "cannot make 'rpm'"),
    (["deb", "python3"], "cannot make 'deb python3'"),
    (["wheel", "no-such-python"], "'no-such-python' is not Python 3.10 or later"),
])
def test_the_script_refuses_what_it_cannot_make(words, cause):
    done = run(ROOT / "scripts/package", *words)
    assert done.returncode == 2 and cause in done.stderr
