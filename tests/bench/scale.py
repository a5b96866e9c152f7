"""The figures that come from whole programs: many clients, and callgrind's instruction counts."""

import json
import re
import statistics
import subprocess
import tempfile
from pathlib import Path

BIN = Path(__file__).resolve().parents[2] / "build/bin"


def figure(name, value, unit):
    print(f"figure {name:34} {value:9.2f} {unit}", flush=True)


def throughput(way, clients, polling):
    flags = [] if polling else ["--poll", "0"]
    with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        words = [BIN / "headfirstd", "--dir", directory, "--log-level", "error", *flags]
        with subprocess.Popen(words, stdout=subprocess.DEVNULL) as daemon:
            try:
                report = subprocess.check_output(
                    [BIN / "headfirst", "load", "--dir", directory, "--wait", "10", "--json",
                     "--clients", str(clients), "--way", way, "--seconds", "3", *flags])
            finally:
                daemon.terminate()
    return json.loads(report)["operations_per_second"]


def instructions(live, operations):
    done = subprocess.run(
        ["valgrind", "--tool=callgrind", "--callgrind-out-file=/dev/null",
         "--toggle-collect=*bench::Play*", BIN / "bench", "steady", str(live), str(operations)],
        capture_output=True, text=True, check=True)
    return int(re.search(r"Collected : (\d+)", done.stderr)[1])


def main():
    cases = [("call", clients, polling) for clients in (1, 64) for polling in (True, False)]
    cases += [(way, clients, True) for way in ("batch", "arena") for clients in (1, 64)]
    rounds = [[throughput(*case) for case in cases] for _ in range(3)]
    for (way, clients, polling), samples in zip(cases, zip(*rounds)):
        figure(f"{way}-{clients}-clients-{'polling' if polling else 'sleeping'}",
               statistics.median(samples) / 1000, "thousand/s")
    for live in (20_000, 200_000):
        count = instructions(live, 400_000) - instructions(live, 0)
        figure(f"instructions-at-{live}-live", count / 400_000, "per-operation")


if __name__ == "__main__":
    main()
