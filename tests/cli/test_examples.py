"""The examples and the demo."""

import struct

import pytest
from harness import BIN, ROOT, run


@pytest.mark.parametrize("workers", [1, 2, 7])
def test_heat_equals_a_single_process_run(daemon, tmp_path, workers):
    def heat(count):
        run(BIN / "heat", "--side", 100, "--steps", 301, "--workers", count, "--raw", "grid",
            cwd=tmp_path, env=daemon.env, check=True)
        return (tmp_path / "grid").read_bytes()

    alone = heat(0)
    assert 0 < struct.unpack("10000d", alone)[45 * 100 + 50] < 1, "the heat reached the centre"
    assert heat(workers) == alone
    assert (tmp_path / "heat.png").read_bytes().startswith(b"\x89PNG")
    daemon.await_stat("used_blocks", 0)


def test_the_demo():
    shown = run(ROOT / "scripts/demo", check=True, timeout=1200).stdout
    assert "SEGFAULT" in shown and shown.count("intact") == 3
