"""The Fortran module under the flags and compilers that programs are built with."""

import functools
import os

import pytest
from harness import BUILD, ROOT, needs_system_compiler, run, tool

SOURCES = [ROOT / "client/fortran" / name
           for name in ("headfirst_c.f90", "headfirst_calls.f90", "headfirst.F90")]
OURS = BUILD / "client/fortran"
WIDE = "-fdefault-real-8 -fdefault-integer-8"
LONG_LINES = "-ffree-line-length-none"
pytestmark = pytest.mark.skipif(not (OURS / "libheadfirst_fortran.a").exists(),
                                reason="gfortran was not there at the build")


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    """Builds a program with our build of the module or, given flags for it, with its sources."""
    gfortran = tool("gfortran")

    @functools.cache
    def module(flags):
        if flags is None:
            return [f"-I{OURS}", OURS / "libheadfirst_fortran.a"]
        folder = tmp_path_factory.mktemp("module")
        run(gfortran, "-c", *flags.split(), *SOURCES, cwd=folder, check=True)
        return [f"-I{folder}", *folder.glob("*.o")]

    @functools.cache
    def program(source, flags="", module_flags=None):
        folder = tmp_path_factory.mktemp("program")
        run(gfortran, *flags.split(), ROOT / "tests" / source, *module(module_flags),
            f"-L{BUILD}/lib", f"-Wl,-rpath,{BUILD}/lib", "-lheadfirst", cwd=folder, check=True)
        return folder / "a.out"

    return program


@pytest.mark.parametrize("flags, module_flags", [
    ("", None), ("-O2", None), ("-fdefault-real-8", None), ("-fdefault-integer-8", None),
    (f"{WIDE} -fdefault-double-8", None), (WIDE, WIDE), ("", WIDE), ("-fcheck=all", "-fcheck=all")])
def test_arguments_may_be_of_any_kind(build, daemon, flags, module_flags):
    done = run(build("c/kinds.f90", flags, module_flags), env=daemon.env, check=True)
    assert done.stdout == "every kind works\n"


@pytest.mark.parametrize("module_flags", [None, WIDE])
def test_the_released_names_work_with_wide_default_kinds(build, daemon, module_flags):
    run(build("released/api2.f90", WIDE, module_flags), env=daemon.env, check=True)


@pytest.mark.parametrize("mistake, message", [
    ("time", "a time must be a real or an integer"), ("option", "must be a logical"),
    ("count", "parties must be an integer"), ("stat", "stat must be an integer"),
    ("result", "bytes is too small for its value")])
def test_an_argument_of_the_wrong_type_stops_the_program(build, daemon, mistake, message):
    done = run(build("c/kinds.f90"), mistake, env=daemon.env)
    assert done.returncode == 1 and message in done.stderr


def test_pointers_need_not_be_nullified(build, daemon):
    done = run(build("c/undefined.f90", "-O0"), env=daemon.env, check=True)
    assert done.stdout == "every pointer works\n"


@pytest.mark.parametrize("flags, module_flags", [
    ("-O0", None), ("-Ofast", None), ("-Ofast", "-Ofast"), ("-fcheck=all", "-fcheck=all")])
def test_a_pipe_takes_any_plain_data_with_a_small_stack(build, start, flags, module_flags):
    daemon = start("--size", "64M")
    program = build("c/pipes.F90", f"{flags} {LONG_LINES}", module_flags)
    done = run("sh", "-c", 'ulimit -s 8192 && exec "$0"', program, env=daemon.env, check=True)
    assert done.stdout == "everything arrives\n"


@pytest.mark.parametrize("call", ["send", "receive"])
def test_a_text_is_not_taken_for_a_derived_type(build, start, call):
    daemon = start("--size", "64M")
    done = run(build("c/pipes.F90", f"-O0 {LONG_LINES}", None), call, env=daemon.env)
    assert done.returncode == 1 and f"only a derived type: use {call}" in done.stderr


@pytest.mark.parametrize("module_flags", [None, "-fopenmp"])
def test_openmp_threads_share_a_client(build, daemon, module_flags):
    program = build("c/threads.f90", "-O2 -fopenmp", module_flags)
    assert run(program, env=daemon.env, check=True).stdout == "1200\n"


def test_the_module_has_no_static_variable_for_threads_to_share(tmp_path):
    run(tool("gfortran"), "-c", *SOURCES, cwd=tmp_path, check=True)
    symbols = run("nm", *tmp_path.glob("*.o"), check=True).stdout.splitlines()
    assert [symbol for symbol in symbols if " b " in symbol] == []


@needs_system_compiler
@pytest.mark.parametrize("chosen_by, refused", [
    ("PATH", "*headfirst.F90*"), ("PATH", "*"), ("FC", "*"), ("option", "*"), ("PATH", "nothing")])
def test_a_compiler_that_cannot_build_the_module_is_left_out(tmp_path, chosen_by, refused):
    compiler = tmp_path / "gfortran"
    compiler.write_text(f'#!/bin/sh\ncase "$*" in {refused}) exit 1; esac\n'
                        f'exec {tool("gfortran")} "$@"\n')
    compiler.chmod(0o755)
    env = {name: value for name, value in os.environ.items() if name != "FC"}
    env |= {"PATH": {"PATH": f"{tmp_path}:{env['PATH']}"}, "FC": {"FC": str(compiler)},
            "option": {}}[chosen_by]
    option = [f"-DCMAKE_Fortran_COMPILER={compiler}"] if chosen_by == "option" else []
    done = run("cmake", "-G", "Ninja", "-S", ROOT, "-B", tmp_path / "build", *option,
               "-DHEADFIRST_BUILD_PROGRAMS=OFF", env=env, check=True)
    works = refused == "nothing"
    assert ("Fortran is left out" in done.stderr) != works
    assert ("headfirst_fortran" in (tmp_path / "build/build.ninja").read_text()) == works
