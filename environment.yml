# All that builds and runs headfirst in its four languages, without root, on glibc 2.28 or later.
# docs/installing.md gives the commands.
name: headfirst
channels:
  - conda-forge
  - nodefaults
dependencies:
  # The compilers, under their usual names and with their variables, and the oldest glibc to suit.
  - gcc
  - gfortran
  - gxx
  - gcc_linux-64
  - gfortran_linux-64
  - gxx_linux-64
  - sysroot_linux-64=2.28
  # The other tools of the build.
  - ccache
  - cmake
  - ninja
  - pkg-config
  # The libraries.
  - cli11
  - gmock
  - gtest
  - libabseil
  - libgrpc
  - libmicrohttpd
  - libnghttp2
  - libpng
  - libprotobuf
  - nlohmann_json
  - openssl
  - prometheus-cpp
  - spdlog
  - valgrind  # With its header, the library tells it where blocks begin and end.
  - xxhash
  - zlib
  # The Python package.
  - python>=3.14
  - cloudpickle
  - numpy
  - pip
  - pybind11
  - scikit-build-core>=1
