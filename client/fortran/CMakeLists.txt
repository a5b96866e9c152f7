# A static library, so that libheadfirst.so needs no Fortran runtime.
add_library(headfirst_fortran STATIC headfirst.F90 headfirst_c.f90 headfirst_calls.f90)
add_library(headfirst::fortran ALIAS headfirst_fortran)
headfirst_configure_fortran(headfirst_fortran)
# gfortran warns falsely about the code that it generates to unpack a section in bytes.inc.
target_compile_options(headfirst_fortran PRIVATE
  $<$<Fortran_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
target_link_libraries(headfirst_fortran PUBLIC headfirst::c)
target_include_directories(headfirst_fortran INTERFACE
  $<BUILD_INTERFACE:${CMAKE_CURRENT_BINARY_DIR}>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_LIBDIR}/headfirst/fortran>)
set_target_properties(headfirst_fortran PROPERTIES EXPORT_NAME fortran POSITION_INDEPENDENT_CODE ON)
