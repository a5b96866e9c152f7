"""`headfirst run` in batch jobs, under a Slurm that the test starts."""

import json
import os
import re
import shlex
import socket
import sys

import pytest
from harness import BIN, ROOT, eventually, run, tool
from hosts import Hosts
from launching import RUN, is_gone, python
from mpi import OPEN_MPI, build_solver, logs
from simulating import ENV, solver, steps_in

pytestmark = pytest.mark.slow

SETTINGS = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=40000
PartitionName=all Nodes=node Default=YES
"""
JOB = """
import subprocess
name, folder = sys.argv[1:]
client.open_or_create(name, 10)
subprocess.Popen(["sleep", "300"], start_new_session=True)
client.barrier("up", ranks).wait()
if rank == 0:
    os.symlink(client.dir, f"{folder}/{name}")
while not os.path.exists(f"{folder}/finish"):
    time.sleep(0.05)
"""


def batch_scripts(page):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(r"```sh\n(#!/bin/sh\n#SBATCH.*?)```", text, re.S)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture
def slurm(tmp_path, spawn, monkeypatch):
    if os.geteuid() != 0:
        pytest.skip("Slurm's daemons need root")
    (tmp_path / "slurm.conf").write_text(SETTINGS.format(
        folder=tmp_path, host=socket.gethostname().split(".")[0], ports=[free_port(), free_port()]))
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    (tmp_path / "key").write_bytes(os.urandom(64))
    spawn(tool("munged"), "--foreground", "--force", f"--key-file={tmp_path}/key",
          *(f"--{kind}={tmp_path}/munge.{kind}" for kind in ("socket", "pid-file", "seed-file")))
    eventually((tmp_path / "munge.socket").exists)
    servers = [spawn(tool("slurmctld"), "-D"), spawn(tool("slurmd"), "-D", "-N", "node")]
    eventually(lambda: run("sinfo", "-h", "-o", "%t").stdout.strip() == "idle", 60)
    yield
    (tmp_path / "finish").touch()
    for server in servers:
        server.terminate()
        server.wait(60)


def test_two_jobs_on_one_node_are_apart_and_scancel_leaves_nothing(slurm, tmp_path):
    jobs = {name: run("sbatch", "--parsable", "--output", tmp_path / f"{name}.out", "--wrap",
                      shlex.join(map(str, [*RUN, "-n", 2, *python(JOB), name, tmp_path])),
                      check=True).stdout.strip() for name in ("first", "second")}
    eventually(lambda: all((tmp_path / name).exists() for name in jobs), 60)
    directories = {name: os.readlink(tmp_path / name) for name in jobs}
    for name, directory in directories.items():
        listed = json.loads(run(BIN / "headfirst", "names", "--json", "--dir", directory).stdout)
        assert {entry["name"] for entry in listed["names"] if entry["kind"] == "BLOCK"} == {name}

    def state(name):
        return run("squeue", "-h", "-t", "all", "-o", "%T", "-j", jobs[name]).stdout.strip()

    run("scancel", jobs["first"], check=True)
    eventually(lambda: state("first") == "CANCELLED" and is_gone(directories["first"]), 60)
    assert state("second") == "RUNNING"
    (tmp_path / "finish").touch()
    eventually(lambda: state("second") == "COMPLETED", 60)
    assert is_gone(directories["second"])


def test_a_job_that_needs_three_time_limits_finishes_by_being_submitted_again(slurm, tmp_path):
    script = batch_scripts("simulation.md")[0]
    (tmp_path / "job.sh").write_text(script)
    steps, (interpreter, source) = 300, solver("python")
    (tmp_path / "slow.py").write_text(source.read_text().replace("sleep(0.002)", "sleep(1)"))
    (tmp_path / "solver").write_text(f"#!/bin/sh\nexec {interpreter} slow.py {steps}")
    (tmp_path / "solver").chmod(0o755)
    (tmp_path / "slowly").touch()
    saved = [0]
    for last in False, False, True:
        if last:
            (tmp_path / "slowly").unlink()
        job = run("sbatch", "--wait", "--parsable", "--output=out", f"--time={10 if last else 1}",
                  "job.sh", cwd=tmp_path, env={**os.environ, **ENV, "PATH": f"{BIN}:{os.defpath}"})
        output = (tmp_path / "out").read_text()
        assert (job.returncode == 0) == last == ("TIME LIMIT" not in output), output
        assert saved == [0] or f"going on from step {saved[-1]}," in output
        saved.append(steps_in(tmp_path / "run1")[-1])
    assert saved[1] < saved[2] < saved[3] == steps
    log = (tmp_path / "log0.txt").read_bytes()
    assert run(*RUN, "-n", 16, "./solver", cwd=tmp_path, env=ENV, check=True).stdout in output
    assert (tmp_path / "log0.txt").read_bytes() == log


@pytest.fixture
def two_nodes(spawn):
    """Containers, of which the first has the controller too."""
    if run(tool("docker"), "info").returncode != 0:
        pytest.skip("no Docker engine is running")
    with Hosts(SLURM_CONF="/tmp/slurm.conf", OMPI_ALLOW_RUN_AS_ROOT=1,
               OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1, OMPI_MCA_hwloc_base_binding_policy="none",
               OMPI_MCA_rmaps_base_oversubscribe=1, OMPI_MCA_mpi_yield_when_idle=1) as hosts:
        hosts.start("a", "b")
        settings = SETTINGS.format(folder="/tmp", host="a", ports=[6817, 6818])
        (hosts.folder / "slurm.conf").write_text(
            re.sub(r"\(127.0.0.1\)|CommunicationParameters.*|NodeHostname\S+ NodeAddr\S+", "",
                   settings).replace("=node", "=a,b"))
        (hosts.folder / "key").write_bytes(os.urandom(64))
        for node in "ab":
            run(*hosts.on(node), "cp", "slurm.conf", "/tmp", check=True)
            run(*hosts.on(node), tool("munged"), "--force", "--key-file", hosts.folder / "key",
                *(f"--{kind}=/tmp/munge.{kind}"
                  for kind in ("socket", "pid-file", "seed-file", "log-file")), check=True)
            spawn(*hosts.on(node), tool("slurmd"), "-D")
        spawn(*hosts.on("a"), tool("slurmctld"), "-D")
        states = [*hosts.on("a"), "sinfo", "-h", "-o", "%D %t"]
        eventually(lambda: run(*states).stdout == "2 idle\n", 90)
        yield hosts


def submit(hosts, script, *options):
    (hosts.folder / "job.sh").write_text(script)
    job = run(*hosts.on("a"), "sbatch", "--wait", "--output=out", *options, "job.sh")
    assert "Submitted" in job.stdout, job.stderr
    return job.returncode, (hosts.folder / "out").read_text()


@pytest.mark.parametrize("starter, limit", [
    ("mpirun", ["--time=2", "--signal=B:TERM@30"]),
    ("srun -K --mpi=pmix", ["--time=1", "--signal=B:URG@1"]),  # Only the limit itself ends it.
], ids=["mpirun", "srun"])
def test_a_job_on_two_nodes_goes_on_after_its_time_limit(two_nodes, starter, limit):
    folder, script = two_nodes.folder, batch_scripts("cluster.md")[0].replace("mpirun", starter)
    os.rename(*build_solver("c", folder), folder / "program")
    (folder / "solver").write_text("#!/bin/sh\nexec ./program 20000")
    (folder / "solver").chmod(0o755)
    (folder / "slowly").touch()
    status, output = submit(two_nodes, script, *limit)
    saved = steps_in(folder / "run1")[-1]
    assert status != 0 and f"step-{saved}, from which" in output and saved > 1, output
    (folder / "slowly").unlink()
    status, output = submit(two_nodes, script, "--time=10")
    assert status == 0 and f"going on from step {saved}," in output, output
    resumed = logs(folder)
    assert run(*RUN, "--", "mpirun", *OPEN_MPI, "-n", 4, "./solver", cwd=folder,
               check=True).stdout in output
    assert logs(folder) == resumed
    eventually(lambda: two_nodes.is_clean("a") and two_nodes.is_clean("b"))


def test_the_script_for_dask_runs_on_two_nodes(two_nodes):
    distributed = pytest.importorskip("distributed")
    program = re.search(r"# sweep.py\n(.*?)```", (ROOT / "docs/cluster.md").read_text(), re.S)[1]
    if not hasattr(distributed.Client, "register_plugin"):
        program = program.replace("register_plugin", "register_worker_plugin")
    (two_nodes.folder / "sweep.py").write_text(program)
    status, output = submit(two_nodes, batch_scripts("cluster.md")[1], "--time=5",
                            f"--export=ALL,PATH={os.path.dirname(sys.executable)}:{os.defpath}")
    assert status == 0 and "[1, 2]\n" in output, output
