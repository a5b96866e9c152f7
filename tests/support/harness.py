"""Runs the real programs for the tests."""

import json
import os
import select
import shutil
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("HEADFIRST_BUILD", ROOT / "build"))
BIN = BUILD / "bin"
TRACES = ROOT / "tests/traces"
SERVICE = "headfirst.v1.Allocator"
needs_system_compiler = pytest.mark.skipif(
    "conda" in os.environ.get("CXX", ""), reason="conda's compiler brings its own search paths")


def tool(name):
    """The path of an outside tool. Skips the test if it is missing, unless CI must have it."""
    path = shutil.which(name, path=f"{ROOT}/build/tools:{os.environ['PATH']}:/usr/local/go/bin")
    must_run = name == "grpcurl" and os.environ.get("CI")
    return path or (pytest.fail if must_run else pytest.skip)(
        f"{name} is not installed: see scripts/install-deps")


def run(*words, check=False, timeout=600, **options):
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True,
                          timeout=timeout, **options)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def certificate(folder, bits=2048):
    """The paths of a new certificate for 127.0.0.1, and of its key."""
    cert, key = folder / f"cert-{bits}.pem", folder / f"key-{bits}.pem"
    run("openssl", "req", "-x509", "-newkey", f"rsa:{bits}", "-nodes", "-subj", "/CN=test",
        "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert, check=True)
    return cert, key


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.005)
    return result


def read_line(process, seconds=60):
    assert select.select([process.stdout], [], [], seconds)[0], "the process stays silent"
    return process.stdout.readline()


def json_stream(text):
    """The values in a run of JSON documents, as grpcurl prints them for a stream."""
    values, text = [], text.strip()
    while text:
        value, end = json.JSONDecoder().raw_decode(text)
        values.append(value)
        text = text[end:].lstrip()
    return values


class Daemon:
    def __init__(self, directory, *flags, prefix=(), **options):
        self.dir = directory
        self.log_path = directory.with_suffix(".log")
        with self.log_path.open("a") as log:
            words = [*prefix, BIN / "headfirstd", "--dir", directory, *flags]
            self.process = subprocess.Popen([str(word) for word in words], text=True,
                                            stdout=subprocess.PIPE, stderr=log, **options)
        self.ready = read_line(self.process)
        assert "ready" in self.ready, self.log

    @property
    def log(self):
        return self.log_path.read_text()

    @property
    def env(self):
        return {**os.environ, "HEADFIRST_DIR": str(self.dir)}

    @property
    def admin_token(self):
        return (self.dir / "admin.token").read_text()

    def address(self, protocol="gRPC"):
        return self.ready.split(f"{protocol} on ")[1].split()[0].rstrip(",.")

    def cli(self, *words, **options):
        return run(BIN / "headfirst", *words, env=self.env, **options)

    def json(self, *words):
        return json.loads(self.cli(*words, "--json", check=True).stdout)

    def await_stat(self, name, value):
        eventually(lambda: self.json("stats")[name] == value)

    def grpcurl(self, method, request=None, *flags, target=None, plaintext=True):
        return run(tool("grpcurl"), *(["-plaintext"] if plaintext else []), "-emit-defaults",
                   *flags, "-d", "@", target or f"unix://{self.dir}/socket",
                   method if "/" in method else f"{SERVICE}/{method}",
                   input=json.dumps(request or {}))

    def call(self, method, request=None, *flags, **options):
        done = self.grpcurl(method, request, *flags, **options)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()
