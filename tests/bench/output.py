"""The time to pass a million lines from four ranks on to a file, beside mpirun."""

import statistics
import subprocess
import tempfile
import time
from pathlib import Path

BIN = Path(__file__).resolve().parents[2] / "build/bin"
RANKS, LINES, ROUNDS = 4, 1_000_000, 5
PRINTER = f"""#include <stdio.h>
int main(void) {{
  for (int i = 0; i < {LINES // RANKS}; ++i) printf("step %d has the residual 0.125\\n", i);
}}"""
LAUNCHERS = {"headfirst run": [BIN / "headfirst", "run"],
             "mpirun": ["mpirun", "--allow-run-as-root", "--oversubscribe"]}


def time_job(launcher, folder):
    with Path(folder, "log").open("w+b") as log:
        began = time.perf_counter()
        subprocess.run([*launcher, "-n", str(RANKS), "./a.out"], cwd=folder, stdout=log,
                       stdin=subprocess.DEVNULL, check=True)
        seconds = time.perf_counter() - began
        log.seek(0)
        assert log.read().count(b"\n") == LINES
    return seconds


with tempfile.TemporaryDirectory() as scratch:
    subprocess.run(["cc", "-O2", "-xc", "-"], input=PRINTER, text=True, cwd=scratch, check=True)
    rounds = [[time_job(launcher, scratch) for launcher in LAUNCHERS.values()]
              for _ in range(ROUNDS)]
ours, theirs = map(statistics.median, zip(*rounds))
print(f"a million lines from {RANKS} ranks: headfirst run {ours:.2f} s, mpirun {theirs:.2f} s")
print(f"ratio run-lines/mpirun {ours / theirs:.2f}")
