"""docker/load-test, against the real engine."""

import http.client
import json
import os
import re
import signal
import subprocess

import pytest
from harness import ROOT, run, tool

LOAD_TEST = ROOT / "docker/load-test"
ANY_PORTS = {**os.environ, "GRPC_PORT": "", "HTTP_PORT": ""}


@pytest.fixture(scope="module", autouse=True)
def image(base):
    run(ROOT / "docker/build", check=True, timeout=1500)


def load_test(*flags, **variables):
    done = run(LOAD_TEST, *flags, env={**ANY_PORTS, **variables}, timeout=300)
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout.splitlines()[-1])


def test_nothing_is_lost_through_faults():
    code, report = load_test("--clients", 3, "--seconds", 8, "--faults")
    assert (code, report["ok"]) == (0, True), report
    assert report["client_kills"] and report["daemon_kills"] and report["p50_ns"]
    assert report["open_lanes"] > 0


def test_the_same_under_a_current_compose(tmp_path):
    """Debian 12 has Compose 1.29. A current one builds only as a dependency of another module."""
    from_conda = ROOT / "build/tools/docker-compose"
    plugin = tmp_path / "cli-plugins/docker-compose"
    plugin.parent.mkdir()
    if from_conda.exists():
        plugin.symlink_to(from_conda)
    else:
        command = "github.com/docker/compose/v5/cmd"
        for words in (["mod", "init", "compose"], ["get", f"{command}@v5.6.0"],
                      ["build", "-o", plugin, command]):
            run(tool("go"), *words, cwd=tmp_path, check=True, timeout=1200)
    run("docker", "compose", "version", env={**os.environ, "DOCKER_CONFIG": tmp_path}, check=True)
    code, report = load_test("--clients", 3, "--seconds", 8, "--faults", DOCKER_CONFIG=tmp_path)
    assert (code, report["ok"]) == (0, True) and report["daemon_kills"], report


def test_a_write_into_anothers_block_fails_it():
    code, report = load_test("--clients", 1, "--seconds", 2, "--sabotage", "--no-lanes")
    assert code == 3 and report["damaged_blocks"] > 0 and report["open_lanes"] == 0


def test_the_page_checks_the_host_and_an_interrupted_run_tears_down(spawn):
    test = spawn(LOAD_TEST, "--clients", 1, "--seconds", 100, env=ANY_PORTS, stderr=subprocess.PIPE)
    ports = next(line for line in test.stderr if "127.0.0.1" in line)
    for host, status in [("daemon:8080", 200), ("localhost", 200), ("rebound.example", 403)]:
        page = http.client.HTTPConnection(re.search(r"http://(\S+)/", ports)[1], timeout=30)
        page.request("GET", "/metrics", headers={"Host": host})
        assert page.getresponse().status == status
    test.send_signal(signal.SIGINT)
    assert test.wait(60) == 130
    for listing in (["ps", "-a"], ["volume", "ls"], ["network", "ls"]):
        assert f"headfirst-load-{test.pid}" not in run("docker", *listing).stdout
