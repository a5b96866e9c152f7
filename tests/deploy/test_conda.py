"""Configuring beside a mock conda environment that has its own Abseil, Protobuf and protoc."""

import os

import pytest
from harness import BUILD, ROOT, needs_system_compiler, run

pytestmark = needs_system_compiler

PC = "Name: mock\nDescription: mock\nVersion: 99\nCflags: -I{conda}/include\n"
FILES = {
    "conda-meta/history": "",
    "bin/protoc": "#!/bin/sh\necho libprotoc 29.3\n",
    "include/absl/base/config.h": "",
    "include/google/protobuf/service.h": "",
    "lib/libprotobuf.so": "",
    "lib/cmake/absl/abslConfig.cmake": 'message(FATAL_ERROR "took the mock Abseil")',
    "lib/cmake/protobuf/protobuf-config.cmake": 'message(FATAL_ERROR "took the mock Protobuf")',
    "lib/cmake/pybind11/pybind11Config.cmake": 'message(FATAL_ERROR "took the mock pybind11")',
    "lib/pkgconfig/absl_base.pc": PC,
    "lib/pkgconfig/libnghttp2.pc": PC,
}


@pytest.fixture
def conda(tmp_path):
    prefix = tmp_path / "environment"
    for name, text in FILES.items():
        (prefix / name).parent.mkdir(parents=True, exist_ok=True)
        (prefix / name).write_text(text.format(conda=prefix))
    (prefix / "bin/protoc").chmod(0o755)
    return prefix


def configure(conda, *flags, source=ROOT, **variables):
    return run("cmake", "-G", "Ninja", "-S", source, "-B", conda.with_name("build"),
               "-DHEADFIRST_BUILD_C=OFF", "-DHEADFIRST_BUILD_PYTHON=ON",
               "-DPython_EXECUTABLE=/usr/bin/python3", *flags,
               env={**os.environ, "PATH": f"{conda}/bin:{os.environ['PATH']}", **variables})


@pytest.mark.parametrize("activated, has_grpc", [(False, False), (True, False), (True, True)])
def test_nothing_is_taken_from_it(conda, activated, has_grpc):
    if has_grpc:
        (conda / "include/grpcpp").mkdir()
        (conda / "lib/pkgconfig/grpc++.pc").write_text(PC.format(conda=conda))
    variables = {"CONDA_PREFIX": str(conda), "CMAKE_PREFIX_PATH": f"{conda}:{conda}/sysroot/usr",
                 "PKG_CONFIG_PATH": f"{conda}/lib/pkgconfig", "Protobuf_ROOT": str(conda)}
    done = configure(conda, **variables if activated else {})
    assert done.returncode == 0, done.stderr
    assert str(conda) not in (conda.with_name("build") / "build.ninja").read_text()


@pytest.mark.parametrize("flag", ["-DCMAKE_PREFIX_PATH={}", "-DCMAKE_CXX_FLAGS=-isystem{}/include"])
def test_one_that_is_asked_for_must_have_grpc_too(conda, flag):
    done = configure(conda, flag.format(conda))
    assert done.returncode != 0 and "but no gRPC" in " ".join(done.stderr.split())
    (conda / "include/grpcpp").mkdir()
    assert "took the mock Abseil" in configure(conda, flag.format(conda)).stderr


@pytest.fixture
def installed(tmp_path):
    run("cmake", "--install", BUILD, "--prefix", tmp_path / "prefix", check=True)
    return f"-DCMAKE_PREFIX_PATH={tmp_path}/prefix"


def test_find_package_takes_nothing_from_it_but_the_project_still_can(conda, installed,
                                                                      cmake_project, tmp_path):
    cmake_project("""
        find_package(headfirst REQUIRED)
        find_program(tool protoc)
        message(STATUS "found ${tool} with $ENV{CMAKE_PREFIX_PATH}")""")
    done = configure(conda, installed, source=tmp_path, CMAKE_PREFIX_PATH=str(conda))
    assert done.returncode == 0 and "were built with" not in done.stderr, done.stderr
    assert str(conda) not in (tmp_path / "build/build.ninja").read_text()
    assert f"found {conda}/bin/protoc with {conda}\n" in done.stdout


def test_find_package_warns_of_another_abseil_than_it_was_built_with(conda, installed,
                                                                     cmake_project, tmp_path):
    (conda / "lib/cmake/absl/abslConfig.cmake").write_text("set(absl_VERSION 29990101)")
    cmake_project("find_package(absl REQUIRED)\nfind_package(headfirst REQUIRED)")
    done = configure(conda, installed, source=tmp_path)
    assert f"this project's 29990101 ({conda}/" in " ".join(done.stderr.split())
