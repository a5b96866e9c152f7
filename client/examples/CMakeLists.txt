headfirst_program(hello SOURCES hello.cc LINK headfirst::client)
headfirst_program(waves SOURCES waves.cc LINK headfirst::client)
if(HEADFIRST_BUILD_C)
  headfirst_program(hello_c SOURCES hello.c LINK headfirst::c)
  set_target_properties(hello_c PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF)
  target_compile_options(hello_c PRIVATE -Wpedantic)
  # A sanitized library needs the sanitizer's runtime, which comes with C++'s flags.
  set_target_properties(hello_c PROPERTIES LINKER_LANGUAGE CXX)
endif()
headfirst_fortran_program(diffusion diffusion.f90)
headfirst_fortran_program(solver coupled/solver.f90)

find_package(Boost QUIET CONFIG)
if(Boost_FOUND)
  headfirst_program(graph SOURCES graph.cc LINK headfirst::client Boost::headers)
endif()

find_package(PNG REQUIRED)
headfirst_library(plate SOURCES heat/plate.cc PRIVATE PNG::PNG)
headfirst_program(heat SOURCES heat/heat.cc heat/workers.cc
                  LINK headfirst::client headfirst::plate)

# CLI11 is slow to optimise, and the arithmetic is elsewhere.
set_source_files_properties(heat/heat.cc PROPERTIES COMPILE_OPTIONS -O0)

set(MPI_CXX_SKIP_MPICXX ON)
find_package(MPI QUIET COMPONENTS CXX)
if(MPI_FOUND)
  headfirst_program(heat_mpi SOURCES heat/heat_mpi.cc
                    LINK headfirst::client headfirst::plate MPI::MPI_CXX)
  set_source_files_properties(heat/heat_mpi.cc PROPERTIES COMPILE_OPTIONS -O0)
endif()
