"""Updates its state in place. solver.cc, solver.c and solver.f90 are of the same kind."""

import os
import sys
import time

import headfirst
import numpy as np

sim = headfirst.Simulation()
x, mine, s = sim.zeros("x", 100), sim.part(100), sim.state
x[mine] = 1
v = s.v = np.linspace(0, 1, 100)[mine].copy()
s.t, s.rng = 0.0, np.random.default_rng(sim.rank)
log = sim.open(f"log{sim.rank}.txt")
print("t energy", file=log)
for step in sim.steps(int(sys.argv[1])):
    v += s.rng.normal(size=v.size) / 100 - x[::-1][mine] / 50
    sim.barrier()
    x[mine] += v / 50
    x[mine] = np.fmod(x[mine], 1000)  # Or a long run would overflow.
    s.t += sim.min(s.rng.random())
    print(s.t, sim.sum((v ** 2).sum()), file=log)
    if os.path.exists("slowly"):
        time.sleep(0.002)
if sim.rank == 0:
    print(repr(s.t), repr(float(x.sum())))
