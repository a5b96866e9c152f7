"""arm64, under emulation. That does not test memory ordering: `scripts/test tsan` does."""

import re

import pytest


@pytest.mark.slow
def test_the_heap_lanes_barriers_and_locks(base, in_clean_clone):
    done = in_clean_clone(base, "tests/deploy/arm64")
    assert len(re.findall(r"PASSED  ] [1-9]", done.stdout)) == 2
