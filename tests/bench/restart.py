"""The time from killing a rank of `waves` to the first step that its next attempt finishes."""

import os
import signal
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import headfirst

BIN = Path(__file__).resolve().parents[2] / "build/bin"
RANKS, KILLS = 4, 50


def children(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def wait_until(condition):
    while not condition():
        time.sleep(0.0002)


def time_restart(victim, done):
    began = time.perf_counter()
    os.kill(victim, signal.SIGKILL)
    wait_until(lambda: not os.path.exists(f"/proc/{victim}"))
    last = done[0] + 1  # The others may yet record a step that the victim had finished.
    wait_until(lambda: done[0] > last)
    return 1000 * (time.perf_counter() - began)


with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch:
    job = subprocess.Popen([BIN / "headfirst", "run", f"-n{RANKS}", f"--restarts={KILLS}",
                            f"--dir={scratch}/job", BIN / "waves", "2000000000"],
                           stderr=subprocess.DEVNULL)
    try:
        wait_until(Path(scratch, "job/socket").exists)
        with headfirst.connect(f"{scratch}/job") as client:
            done = memoryview(client.open_block("waves", wait=10)).cast("i")
            wait_until(lambda: done[0] > 0)
            supervisor, = children(*children(job.pid))
            times = [time_restart(children(supervisor)[1 + kill % RANKS], done)
                     for kill in range(KILLS)]
    finally:
        job.terminate()
        job.wait()
print(f"headfirst run, {RANKS} ranks, from a death to the next step: "
      f"median {statistics.median(times):.0f} ms, worst of {KILLS} {max(times):.0f} ms")
