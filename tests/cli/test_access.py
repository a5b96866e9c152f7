"""Groups, tokens and TLS."""

import os
import shutil

import pytest
from harness import BIN, certificate, read_line, run, tool

GROUP = 64000


def as_user(uid, *groups):
    return {"user": uid, "group": uid, "extra_groups": list(groups), "umask": 0o077}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")
def test_a_group_shares_a_daemon_and_others_are_kept_out(start, shm, spawn):
    shm.chmod(0o755)
    daemon = start("--group", GROUP)
    command = [shutil.copy(BIN / "headfirst", "/tmp/" + shm.name), "--dir", daemon.dir]
    try:
        holders = [spawn(*command, "alloc", "1K", "--hold", **as_user(uid, GROUP))
                   for uid in (64001, 64002)]
        offsets = [int(read_line(holder)) for holder in holders]
        for uid, offset in zip((64002, 64001), offsets):
            forced = run(*command, "free", offset, "--force", **as_user(uid, GROUP))
            assert forced.returncode == 1 and "admin token" in forced.stderr
            assert run(*command, "free", offset, **as_user(uid, GROUP)).stdout == "SEGFAULT\n"
        assert "no permission" in run(*command, "stats", **as_user(64003)).stderr
        assert run("cat", daemon.dir / "region", **as_user(64003)).returncode != 0
    finally:
        os.remove(command[0])
    holders[0].kill()
    holders[1].stdin.close()
    assert holders[1].wait(30) == 0
    daemon.await_stat("owners", 0)
    assert list((daemon.dir / "alive").iterdir()) == []


@pytest.mark.parametrize("flags", [[], ["-H", "authorization: Bearer wrong"]])
def test_tcp_without_the_token_gets_nothing(start, shm, flags):
    (shm / "token").write_text("sesame\r\n")
    daemon = start("--listen", "127.0.0.1:0", "--token-file", shm / "token")
    tcp = {"target": daemon.address()}
    listing = run(tool("grpcurl"), "-plaintext", *flags, daemon.address(), "list")
    assert "Unauthenticated" in listing.stderr and listing.stdout == ""
    right = "authorization: Bearer sesame"
    only_reflection = ["-reflect-header", right,
                       *[word.replace("-H", "-rpc-header") for word in flags]]
    for method in ("GetStats", "Allocate", "grpc.health.v1.Health/Check"):
        assert "Unauthenticated" in daemon.grpcurl(method, {}, *only_reflection, **tcp).stderr
    assert daemon.call("Allocate", {"pid": 1, "size": 8}, "-H", right, **tcp)["block"]
    forced = daemon.grpcurl("Free", {"offset": 16, "force": True}, "-H", right, **tcp)
    assert "PermissionDenied" in forced.stderr


def test_tls(start, shm):
    cert, key = certificate(shm)
    swapped = run(BIN / "headfirstd", "--dir", shm / "dir", "--listen", "127.0.0.1:0",
                  "--tls-cert", key, "--tls-key", cert, timeout=30)
    assert swapped.returncode == 1 and "--tls-cert must be" in swapped.stderr
    daemon = start("--listen", "127.0.0.1:0", "--tls-cert", cert, "--tls-key", key)
    tcp = {"target": daemon.address()}
    assert daemon.call("GetStats", {}, "-cacert", cert, plaintext=False, **tcp)["owners"] == "0"
    assert daemon.grpcurl("GetStats", {}, "-connect-timeout", 1, **tcp).returncode != 0


@pytest.mark.parametrize("weak_issuer", [False, True], ids=["own", "issuer's"])
def test_a_key_that_grpc_would_reject_stops_the_start(shm, weak_issuer):
    weak = certificate(shm, bits=1024)
    cert, key = certificate(shm) if weak_issuer else weak
    if weak_issuer:
        cert.write_text(cert.read_text() + weak[0].read_text())
    done = run(BIN / "headfirstd", "--dir", shm / "dir", "--listen", "127.0.0.1:0",
               "--tls-cert", cert, "--tls-key", key, timeout=30)
    assert (done.returncode, done.stdout) == (1, "")
    assert "key too small" in done.stderr and "2048 bits" in done.stderr


@pytest.mark.parametrize("protocol", ["HTTP", "gRPC"])
def test_tls_needs_version_1_2(start, shm, protocol):
    cert, key = certificate(shm)
    daemon = start("--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--tls-cert", cert,
                   "--tls-key", key)
    accepted = [run("openssl", "s_client", "-connect", daemon.address(protocol), f"-{version}",
                    "-cipher", "DEFAULT:@SECLEVEL=0", "-alpn", "h2,http/1.1", input="",
                    errors="replace").stdout.count("BEGIN CERTIFICATE")
                for version in ("tls1", "tls1_1", "tls1_2", "tls1_3")]
    assert accepted == [0, 0, 1, 1]
