"""AddressSanitizer and valgrind report a mistake at its line, and nothing in a correct program."""

import re
from pathlib import Path

import pytest
from harness import BIN, run, tool

SOURCE = Path(__file__).with_name("mistakes.cc").read_text().splitlines()
LINES = {match[1]: number for number, line in enumerate(SOURCE, 1)
         if (match := re.search(r"// ((block|arena)-[a-z-]+)$", line))}
assert len(LINES) == 12


@pytest.fixture(params=["asan", "valgrind"])
def checked(request, start):
    words = ([BIN / "mistakes_asan"] if request.param == "asan" else
             [tool("valgrind"), "--quiet", "--error-exitcode=1", BIN / "mistakes"])

    def run_checked(*arguments, daemon=None, **variables):
        return run(*words, *arguments, env={**(daemon or start()).env, **variables})

    return run_checked


@pytest.mark.parametrize("mistake", LINES)
def test_a_mistake_is_reported_at_its_line(checked, mistake):
    done = checked(mistake)
    assert done.returncode == 1, done.stderr
    report = re.search(r"(use-after-poison|Invalid (read|write)).*?mistakes\.cc:(\d+)", done.stderr,
                       re.DOTALL)
    assert report and int(report[3]) == LINES[mistake], done.stderr


def test_a_correct_program_is_clean(checked):
    done = checked()
    assert (done.returncode, done.stderr) == (0, "")


def test_a_sparse_region_stays_sparse(checked, start):
    daemon = start("--size", "auto", "--max-size", "1G")
    done = checked(daemon=daemon)
    assert done.returncode == 0
    assert all("leak checking is off" in line for line in done.stderr.splitlines())
    assert daemon.json("stats")["resident_bytes"] < 32 << 20
    assert checked("block-use-after-free", daemon=daemon).returncode == 1


def test_the_annotations_can_be_turned_off(checked):
    done = checked("block-overrun", HEADFIRST_ANNOTATE="0")
    assert (done.returncode, done.stderr) == (0, "")
