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

    def run_checked(*arguments, flags=(), **variables):
        return run(*words, *arguments, env={**start(*flags).env, **variables})

    return run_checked


@pytest.mark.parametrize("mistake", LINES)
def test_a_mistake_is_reported_at_its_line(checked, mistake):
    done = checked(mistake)
    assert done.returncode == 1, done.stderr
    report = re.search(r"(use-after-poison|Invalid (read|write)).*?mistakes\.cc:(\d+)", done.stderr,
                       re.DOTALL)
    assert report and int(report[3]) == LINES[mistake], done.stderr


@pytest.mark.parametrize("flags", [(), ("--size", "auto", "--max-size", "1G")], ids=["16M", "auto"])
def test_a_correct_program_is_clean(checked, flags):
    done = checked(flags=flags)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_annotations_can_be_turned_off(checked):
    done = checked("block-overrun", HEADFIRST_ANNOTATE="0")
    assert (done.returncode, done.stderr) == (0, "")
