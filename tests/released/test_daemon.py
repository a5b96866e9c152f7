"""The released flags, defaults, variables, exit codes, routes and metrics of headfirstd."""

import http.client
import json
import os
import re
import ssl
import subprocess

import headfirst
import pytest
from harness import BIN, certificate, read_line, run

GAUGES = """build_info region_bytes used_bytes free_bytes overhead_bytes peak_used_bytes
    largest_allocatable_bytes external_fragmentation_bytes ledger_bytes quota_bytes used_blocks
    free_blocks owners published_names open_references waiting_calls owned_bytes owned_blocks
    resident_bytes barriers locks queues queued_messages open_lanes pipes"""
COUNTERS = "allocations refusals frees reclaimed_owners reclaimed_blocks damaged_headers"


def variable(flag):
    return "HEADFIRST_" + flag.upper().replace("-", "_")


@pytest.fixture(params=["flags", "variables"])
def start_with(request, start):
    """Starts a daemon with settings, given either way. True stands for a flag without a value."""
    def start_daemon(settings):
        if request.param == "flags":
            return start(*(f"--{flag}" if value is True else f"--{flag}={value}"
                           for flag, value in settings.items()))
        return start(env={**os.environ, **{variable(k): str(v) for k, v in settings.items()}})
    return start_daemon


def get(daemon, path, connect=http.client.HTTPConnection, headers=None):
    connection = connect("127.0.0.1:" + daemon.address("HTTP").rpartition(":")[2])
    connection.request("GET", path, headers=headers or {})
    reply = connection.getresponse()
    return reply.status, reply.headers.get_content_type(), reply.read().decode()


def test_defaults(daemon):
    assert daemon.json("stats").items() >= {"region_bytes": 16 << 20, "policy": "head-first",
                                            "head_reserve_percent": 75, "quota_bytes": 0}.items()
    assert "gRPC on " not in daemon.ready and "HTTP on " not in daemon.ready
    assert {"socket", "lanes", "region", "ledger", "admin.token"} <= set(os.listdir(daemon.dir))
    assert daemon.dir.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("flag, default", [
    ("loan-seconds", "30"), ("poll", "100"), ("log-level", "info")])
def test_defaults_that_only_the_help_shows(flag, default):
    usage = run(BIN / "headfirstd", "--help", check=True).stdout
    assert re.search(rf"^ +--{flag} .*?\[(\w+)\]", usage, re.M | re.S)[1] == default


def test_the_default_directory():
    private = ["unshare", "-rm", "sh", "-ec"]
    if run(*private, "mount -t tmpfs none /dev/shm").returncode != 0:
        pytest.skip("this user may not make a mount namespace")
    done = run(*private, """mount -t tmpfs none /dev/shm
        unset HEADFIRST_DIR
        "$0/headfirstd" --temporary >/dev/null 2>&1 &
        "$0/headfirst" load --wait 30 --seconds 0.01 >/dev/null
        ls /dev/shm
        kill $!""", BIN, check=True)
    assert done.stdout == "headfirst-0\n"


def test_the_directory_variable(shm, spawn):
    daemon = spawn(BIN / "headfirstd", env={**os.environ, "HEADFIRST_DIR": str(shm / "dir")},
                   stderr=subprocess.DEVNULL)
    assert "ready" in read_line(daemon) and (shm / "dir/socket").exists()


def test_settings_of_the_heap(start_with):
    daemon = start_with({"size": "1M", "policy": "classic", "head-reserve": 10, "quota": "4K",
                         "group": os.getgid(), "log-level": "off"})
    assert daemon.json("stats").items() >= {"region_bytes": 1 << 20, "policy": "classic",
                                            "head_reserve_percent": 10, "quota_bytes": 4096}.items()
    assert daemon.dir.stat().st_mode & 0o050 == 0o050
    assert daemon.stop() == 0 and daemon.log == ""


def test_settings_of_the_region_and_of_lanes(start_with):
    daemon = start_with({"size": "auto", "max-size": "64M", "dump-region": True, "no-lanes": True,
                         "temporary": True, "parent-pid": os.getpid()})
    stats = daemon.json("stats")
    assert stats["resident_bytes"] < stats["region_bytes"] == 64 << 20
    assert not (daemon.dir / "lanes").exists()


@pytest.mark.parametrize("level", "trace debug info warn warning error critical".split())
def test_log_levels(start, level):
    assert start("--log-level", level, "--poll", 0, "--loan-seconds", 1).stop() == 0


@pytest.mark.parametrize("flag", ["poll", "loan-seconds", "no-auth", "parent-pid", "dump-region"])
def test_variables_that_show_only_in_a_refusal(shm, flag):
    done = run(BIN / "headfirstd", "--dir", shm / "dir", env={**os.environ, variable(flag): "bad"},
               timeout=30)
    assert done.returncode == 2 and f"--{flag}" in done.stderr


def test_blocks_are_kept_unless_fresh_or_temporary(start_with):
    for settings, blocks in [({"size": "1M"}, 1), ({}, 2), ({"fresh": True, "size": "1M"}, 1),
                             ({"temporary": True}, 2)]:
        daemon = start_with(settings)
        daemon.cli("alloc", 8, check=True)
        stats = daemon.json("stats")
        assert (stats["used_blocks"], stats["region_bytes"]) == (blocks, 1 << 20)
        assert daemon.stop() == 0
    assert not (daemon.dir / "region").exists()


def test_settings_of_the_network(start_with, shm):
    cert, key = certificate(shm)
    (shm / "token").write_text("sesame")
    daemon = start_with({"listen": "127.0.0.1:0", "http": "127.0.0.1:0", "tls-cert": cert,
                         "tls-key": key, "token-file": shm / "token"})
    assert daemon.address().startswith("127.0.0.1:")
    context = ssl.create_default_context(cafile=cert)

    def secure(address):
        return http.client.HTTPSConnection(address, context=context)

    assert get(daemon, "/metrics", secure)[0] == 401
    assert get(daemon, "/metrics", secure, {"Authorization": "Bearer sesame"})[0] == 200


def test_no_auth(start_with):
    assert get(start_with({"http": "127.0.0.1:0", "no-auth": True}), "/")[0] == 200


def test_allowed_hosts(start_with):
    daemon = start_with({"http": "127.0.0.1:0", "allowed-hosts": "a.test,b.test"})
    assert [get(daemon, "/", headers={"Host": f"{host}.test"})[0] for host in "bc"] == [200, 403]


def test_exit_codes(daemon):
    assert run(BIN / "headfirstd", "--version", check=True).stdout.startswith("headfirstd ")
    for flag, code in [("-h", 0), ("--help", 0), ("--fresh", 1), ("--no-such-flag", 2)]:
        assert run(BIN / "headfirstd", "--dir", daemon.dir, flag, timeout=30).returncode == code
    assert daemon.stop() == 0


def test_routes(start):
    daemon = start("--http", "127.0.0.1:0")
    daemon.cli("alloc", 8, check=True)
    assert get(daemon, "/")[:2] == (200, "text/html") and get(daemon, "/none")[0] == 404
    status, kind, text = get(daemon, "/state?from=64&to=4096")
    state = json.loads(text)
    assert (status, kind) == (200, "application/json")
    assert state.keys() >= {"map", "owners", "policy", "region_bytes", "used_bytes", "used_blocks",
                            "largest_allocatable_bytes", "external_fragmentation_bytes",
                            "operations", "refusals", "names", "published_names", "resident_bytes"}
    assert state["owners"][0].keys() >= {"id", "pid", "label", "attached", "blocks", "bytes"}
    assert state["map"].keys() >= {"cell_bytes", "cells", "blocks", "left_out"}
    assert (state["map"]["from"], state["map"]["to"]) == (64, 4096)


def test_metrics(start):
    daemon = start("--http", "127.0.0.1:0")
    daemon.cli("alloc", 8, "--label", "solver", check=True)
    status, kind, text = get(daemon, "/metrics")
    assert (status, kind) == (200, "text/plain")
    expected = ({(name, "gauge") for name in GAUGES.split()} |
                {(name + "_total", "counter") for name in COUNTERS.split()})
    assert expected - set(re.findall(r"^# TYPE headfirst_(\w+) (\w+)$", text, re.M)) == set()
    for name, label in [("build_info", 'version="'), ("build_info", 'policy="head-first"'),
                        ("frees_total", 'result="freed"'), ("frees_total", 'result="unallocated"'),
                        ("frees_total", 'result="segfault"'), ("owned_bytes", 'label="solver"'),
                        ("owned_blocks", 'label="solver"')]:
        assert re.search(rf"^headfirst_{name}{{.*{label}", text, re.M), (name, label)


def test_what_is_shown_of_barriers_locks_and_queues(start):
    daemon = start("--http", "127.0.0.1:0")
    with headfirst.connect(daemon.dir) as client:
        members = client.barrier("b", 2), client.lock("l"), client.queue("q")
        members[2].put(1)
        names, text = json.loads(get(daemon, "/state")[2])["names"], get(daemon, "/metrics")[2]
    assert [name["kind"] for name in names] == ["barrier", "lock", "queue"]
    assert names[0].keys() >= {"name", "size", "owner", "readonly", "readers", "parties", "holder",
                               "maxsize", "messages", "jobs", "waiters"}
    assert {'headfirst_barrier_parties{name="b"} 2', 'headfirst_lock_held{name="l"} 0',
            'headfirst_queue_messages{name="q"} 1', 'headfirst_queue_jobs{name="q"} 0',
            'headfirst_waiters{kind="queue",name="q"} 0'} <= set(text.splitlines())


def test_what_is_shown_of_pipes(start):
    daemon = start("--http", "127.0.0.1:0")
    with headfirst.connect(daemon.dir) as client, client.pipe("p") as end:
        end.send_bytes(b"unread")
        names, text = json.loads(get(daemon, "/state")[2])["names"], get(daemon, "/metrics")[2]
    assert names[0]["kind"] == "pipe"
    assert names[0]["ends"][0].keys() >= {"owner", "gone", "unread_bytes"}
    assert 'headfirst_pipe_end_gone{end="0",name="p"} 0' in text.splitlines()
    assert re.search(r'^headfirst_pipe_unread_bytes{end="0",name="p"} [1-9]', text, re.M)


def test_the_standard_grpc_services(daemon):
    assert daemon.call("grpc.health.v1.Health/Check")["status"] == "SERVING"  # Through reflection.
