"""The MPI example, on two containers with a daemon and two ranks each."""

import os

import pytest
from harness import BIN, ROOT, run

IMAGE = """
FROM headfirst:latest
USER root
RUN apt-get update -qq && apt-get install -y -qq --no-install-recommends libpng16-16 openmpi-bin
"""
# In place of ssh, mpirun's command for the second host goes through a FIFO.
AGENT = '#!/bin/sh\nshift\necho "$*" >/share/commands\nexec sleep 300\n'
PLATE = ["--side", 67, "--steps", 51]


def test_two_hosts_equal_a_single_process(base, tmp_path):
    if not (BIN / "heat_mpi").exists():
        pytest.skip("heat_mpi was not built: install Open MPI")
    run(ROOT / "docker/build", check=True, timeout=1500)
    run("docker", "build", "--network=host", "-t", "headfirst-mpi-test", "-", input=IMAGE,
        check=True, timeout=600)
    (tmp_path / "agent").write_text(AGENT)
    (tmp_path / "agent").chmod(0o755)
    os.mkfifo(tmp_path / "commands")
    network = f"headfirst-mpi-{os.getpid()}"
    first, second = hosts = [f"{network}-a", f"{network}-b"]
    run("docker", "network", "create", "--internal", network, check=True)
    try:
        for host in hosts:
            run("docker", "run", "-d", "--rm", "--name", host, "--hostname", host, "--network",
                network, "-v", f"{tmp_path}:/share", "-v", f"{BIN}/heat_mpi:/bin/heat_mpi:ro",
                "headfirst-mpi-test", check=True)
        run("docker", "exec", "-d", second, "sh", "/share/commands", check=True)
        done = run("docker", "exec", first, "mpirun", "--allow-run-as-root", "--bind-to", "none",
                   "--mca", "plm_rsh_agent", "/share/agent", "--mca", "mpi_yield_when_idle", 1,
                   "--host", f"{first}:2,{second}:2", "heat_mpi", *PLATE,
                   "--picture", "/share/mpi.png", "--raw", "/share/mpi.raw", check=True)
        assert "from 2 hosts" in done.stdout
        for host in hosts:
            assert '"allocations":2' in run("docker", "exec", host, "headfirst", "stats",
                                            "--json").stdout
    finally:
        run("docker", "rm", "-f", *hosts)
        run("docker", "network", "rm", network)
    run(BIN / "heat", "--workers", 0, *PLATE, "--raw", "alone.raw", cwd=tmp_path, check=True)
    assert (tmp_path / "mpi.raw").read_bytes() == (tmp_path / "alone.raw").read_bytes()
