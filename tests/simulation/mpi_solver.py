"""Updates its state in place, and sends its own messages. So do mpi_solver.c and mpi_solver.F90."""

import os
import sys
import time

import headfirst
import numpy as np
from mpi4py import MPI

comm = MPI.COMM_WORLD
sim = headfirst.Simulation(comm)
s = sim.state
s.u, s.rng = np.zeros(50_000), np.random.default_rng(sim.rank)
log = sim.open(f"log{sim.rank}.txt")
for step in sim.steps(int(sys.argv[1])):
    edge = comm.sendrecv(s.u[-1], (sim.rank + 1) % sim.ranks, source=(sim.rank - 1) % sim.ranks)
    s.u += (edge + s.rng.random() - s.u) / 3
    print(step, sim.max(s.u[0]), sim.sum(np.array([1j, sim.rank])), file=log)
    if os.path.exists("slowly"):
        time.sleep(0.01)
result = sim.broadcast(s.u[0], root=sim.ranks - 1)
if sim.rank == 0:
    print(repr(float(result)))
