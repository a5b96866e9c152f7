import json

import pytest
from harness import BIN, eventually


@pytest.mark.parametrize("way, workload", [
    ("call", "mixed"), ("batch", "steady"), ("batch", "fill"), ("arena", "steady")])
def test_reports_and_leaves_nothing(daemon, way, workload):
    for seconds in (0.3, 3, 30):  # On a busy machine, a short run may end before its first free.
        report = daemon.json("load", "--clients", 3, "--seconds", seconds, "--way", way,
                             "--workload", workload)
        if report["frees"]:
            break
    assert report["allocations"] > report["frees"] / 2 > 0
    assert 0 < report["p50_ns"] <= report["p99_ns"] <= report["p999_ns"]
    assert report["p50_ns"] in dict(report["histogram_ns"])
    assert daemon.json("stats")["used_blocks"] == 0


@pytest.mark.parametrize("way", ["call", "batch", "arena"])
def test_a_full_region_is_refusals_and_no_failure(start, way):
    daemon = start("--size", "64K")
    eventually(lambda: daemon.json("load", "--seconds", 0.3, "--way", way, "--live", 500,
                                   "--clients", 2)["refusals"] > 0)


def test_damage_fails_the_run(daemon):
    def damage_is_reported():
        done = daemon.cli("load", "--clients", 2, "--seconds", 0.5, "--sabotage", "--json")
        damaged = json.loads(done.stdout)["damaged_blocks"] > 0
        assert done.returncode == (3 if damaged else 0)
        return damaged

    eventually(damage_is_reported)


def test_an_interrupted_run_still_reports(daemon, spawn):
    load = spawn(BIN / "headfirst", "load", "--seconds", 1000, env=daemon.env)
    eventually(lambda: daemon.json("stats")["allocations"])
    load.terminate()
    assert "0 damaged" in load.communicate(timeout=30)[0] and load.returncode == 0
