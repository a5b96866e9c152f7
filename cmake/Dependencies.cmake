# What the libraries need. Each program finds the rest in its own CMakeLists.txt. The lowest versions
# are those of Debian 12, the oldest system that the project is tested on.
find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(nghttp2 REQUIRED IMPORTED_TARGET GLOBAL libnghttp2)

# Its package accepts only an exact version, so the check is made here.
find_package(absl CONFIG REQUIRED)
if(absl_VERSION AND absl_VERSION VERSION_LESS 20220623)
  message(FATAL_ERROR "headfirst needs Abseil 20220623 or later, and found ${absl_VERSION}")
endif()

# From version 22, Protobuf's headers need Abseil, which only its own package links. CMake's module
# serves the older ones, which Debian installs without a package.
find_package(Protobuf CONFIG QUIET)
if(NOT Protobuf_FOUND)
  find_package(Protobuf MODULE REQUIRED)
endif()
if(Protobuf_VERSION VERSION_LESS 3.21)
  message(FATAL_ERROR "headfirst needs Protobuf 3.21 or later, and found ${Protobuf_VERSION}")
endif()
