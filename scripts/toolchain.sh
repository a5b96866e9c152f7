# shellcheck shell=bash disable=SC2034
# What the scripts build with. They source this in the repository's root.
#   preset      the CMake preset
#   build       the build directory
#   python      the Python to build for, and to run the tests with
#   installed   a file that changes when a package is installed

# An active environment of environment.yml has everything. Any other environment is ignored.
if [[ -e ${CONDA_PREFIX:-/nonexistent}/include/microhttpd.h && -d $CONDA_PREFIX/include/grpcpp &&
  $(command -v "${CXX:-c++}") == "$CONDA_PREFIX"/* ]]; then
  preset=conda
  build=${HEADFIRST_BUILD:-$PWD/build-conda}
  python=$CONDA_PREFIX/bin/python
  installed=$CONDA_PREFIX/conda-meta/history
else
  preset=default
  build=$PWD/build
  python=/usr/bin/python3
  installed=/var/lib/dpkg/status
fi

# Lets the build directories of one checkout share what they compile alike.
[[ $(ccache --get-config base_dir 2>/dev/null) ]] || export CCACHE_BASEDIR=$PWD

# Prints the command that makes conda environments, if there is one.
find_conda() {
  local name
  for name in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
    type -P "$name" && return
  done
}
