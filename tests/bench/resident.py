"""The memory behind a sparse region at a trace's peak, over the bytes that are live then.

Each argument is a CSV file of `id,lower,upper,size`. Its sizes are multiplied by 64.
"""

import csv
import itertools
import sys
import time
from pathlib import Path

import headfirst

SCALE = 64


def events_until_the_peak(path):
    """Pairs of an id and a change of live bytes. At equal times, frees come first."""
    with path.open() as file:
        rows = list(csv.DictReader(file))
    events = sorted((int(row[when]), sign * SCALE * int(row["size"]), row["id"])
                    for row in rows for when, sign in (("lower", 1), ("upper", -1)))
    live = list(itertools.accumulate(change for _, change, _ in events))
    return [(name, change) for _, change, name in events[:live.index(max(live)) + 1]]


def measure(path):
    with headfirst.serve(size="auto") as client:
        blocks = {}
        for name, change in events_until_the_peak(path):
            if change < 0:
                del blocks[name]
            else:
                blocks[name] = client.empty(change, "u1")
                blocks[name].fill(1)
        time.sleep(3)  # Free pages go back within this time.
        resident = (client.dir / "region").stat().st_blocks * 512
        return resident / sum(block.nbytes for block in blocks.values())


for trace in map(Path, sys.argv[1:]):
    print(f"figure {'auto-resident-' + trace.stem:34} {measure(trace):9.3f} of-live-bytes")
