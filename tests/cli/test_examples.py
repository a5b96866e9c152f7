"""The examples and the demo."""

import struct

import pytest
from harness import BIN, ROOT, read_line, run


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


def test_heat_survives_killed_workers_and_a_killed_daemon(start, spawn, tmp_path):
    plate = [BIN / "heat", "--side", 100, "--steps", 3001]
    run(*plate, "--workers", 0, "--raw", "alone", cwd=tmp_path, check=True)
    daemon = start()
    heat = spawn(*plate, "--workers", 4, "--kills", 50, "--raw", "shared", cwd=tmp_path,
                 env=daemon.env, text=False, bufsize=0)
    for kills in range(1, 51):
        assert read_line(heat).startswith(b"killed worker")
        if kills in (2, 7, 12, 17, 22):
            daemon.kill()
            assert not (tmp_path / "shared").exists(), "heat was still running"
            daemon = start()
    assert heat.wait(60) == 0
    assert (tmp_path / "shared").read_bytes() == (tmp_path / "alone").read_bytes()
    daemon.await_stat("used_blocks", 0)


@pytest.mark.parametrize("workers, steps", [(1, 200), (3, 1)])
def test_heat_survives_kills_of_its_only_worker_or_in_its_only_step(daemon, tmp_path, workers,
                                                                    steps):
    plate = [BIN / "heat", "--side", 50, "--steps", steps]
    run(*plate, "--workers", 0, "--raw", "alone", cwd=tmp_path, check=True)
    run(*plate, "--workers", workers, "--kills", 20, "--raw", "shared", cwd=tmp_path,
        env=daemon.env, check=True)
    assert (tmp_path / "shared").read_bytes() == (tmp_path / "alone").read_bytes()
    assert "nobody to kill" in run(*plate, "--workers", 0, "--kills", 1, cwd=tmp_path).stderr


def test_the_demo():
    shown = run(ROOT / "scripts/demo", check=True, timeout=1200).stdout
    assert "SEGFAULT" in shown and shown.count("intact") == 3
