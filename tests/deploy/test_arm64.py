"""arm64, under emulation. That does not test memory ordering: `scripts/test tsan` does."""

import re

import pytest
from harness import run


@pytest.mark.slow
def test_the_heap_lanes_barriers_and_locks(tmp_path, base, repository):
    run("git", "clone", repository, tmp_path / "clone", check=True)
    done = run("docker", "run", "--rm", "--network=host", "-v", f"{tmp_path}/clone:/clone:ro", base,
               "bash", "-ec", "cp -r /clone /headfirst; /headfirst/tests/deploy/arm64",
               check=True, timeout=3000)
    assert len(re.findall(r"PASSED  ] [1-9]", done.stdout)) == 2
