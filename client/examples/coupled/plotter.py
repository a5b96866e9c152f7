"""Starts the Fortran solver, and draws its grid in place while it runs.

The solver's t(i, j) is temperature[i - 1, j - 1] here. Nothing is copied or transposed on the way.
"""

import argparse
import subprocess

import numpy as np
from matplotlib.figure import Figure

import headfirst

FRAMES = 6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", help="the program, such as build/bin/solver")
    parser.add_argument("--plot", default="coupled.png")
    parser.add_argument("--save", metavar="FILE.npy", help="also keep the last frame")
    options = parser.parse_args()
    figure = Figure(figsize=(12, 4.5), layout="tight")

    with headfirst.serve() as client:
        turn = client.barrier("turn", parties=2)
        solver = subprocess.Popen([options.solver])  # It finds the daemon through HEADFIRST_DIR.
        temperature = client.open("temperature", wait=30)
        for frame in range(1, FRAMES + 1):
            turn.wait()  # If the solver dies, this raises PeerDied instead of hanging.
            axes = figure.add_subplot(2, FRAMES // 2, frame, title=f"frame {frame}")
            # An image has y as its first index.
            axes.imshow(temperature.T, origin="lower", cmap="inferno", vmin=0, vmax=100)
            turn.wait()
        solver.wait()

    figure.savefig(options.plot, dpi=100)
    if options.save:
        np.save(options.save, temperature)
    print(f"drew {FRAMES} frames of a {temperature.shape} grid into {options.plot}")


if __name__ == "__main__":
    main()
