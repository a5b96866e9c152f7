"""Builds the solvers that use MPI, as a user would."""

import os
import sys

import pytest
from harness import BIN, BUILD, ROOT, run, tool

SOURCES = ROOT / "tests/simulation"
LIBRARY = [f"-L{BUILD}/lib", f"-Wl,-rpath,{BUILD}/lib", "-lheadfirst"]
OPEN_MPI = ["--allow-run-as-root", "--oversubscribe", "--mca", "mpi_yield_when_idle", 1]


def build_solver(language, folder, wrapper=None, **options):
    """The command, which takes a number of steps. `wrapper` is an MPI's compiler."""
    if language == "python":
        pytest.importorskip("mpi4py")
        if not (BUILD / "python").exists():
            pytest.skip("this build has no Python package")
        return [sys.executable, SOURCES / "mpi_solver.py"]
    if not (BIN / "heat_mpi").exists() or not (BUILD / "lib/libheadfirst.so").exists():
        pytest.skip("this build has no MPI, or no C library")
    if "conda" in os.environ.get("CXX", ""):
        pytest.skip("the system's MPI compiles with the system's compiler, and this build did not")
    if language == "c":
        words = [wrapper or tool("mpicc"), "-Wall", "-Wextra", "-Wpedantic", "-Werror",
                 f"-I{ROOT}/client/c/include", f"-I{ROOT}/client/include", SOURCES / "mpi_solver.c",
                 *([f"-Wl,-rpath,{wrapper.parent}/../lib"] if wrapper else [])]
    else:
        words = [tool("mpif90"), f"-DMPI_MODULE={language}", f"-I{BUILD}/client/fortran",
                 ROOT / "client/fortran/headfirst_mpi.f90", SOURCES / "mpi_solver.F90",
                 BUILD / "client/fortran/libheadfirst_fortran.a"]
    run(*words, "-O2", "-o", "solver", *LIBRARY, cwd=folder, check=True, **options)
    return [folder / "solver"]


def logs(folder):
    return {path.name: path.read_bytes() for path in folder.glob("log*.txt")}
