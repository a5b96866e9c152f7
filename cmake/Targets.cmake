# How every library and program of the project is declared.
include(GNUInstallDirs)

# A second argument of PRIVATE spares the target's users C++20.
function(headfirst_configure target)
  set(scope ${ARGN} PUBLIC)
  list(GET scope 0 scope)
  target_compile_features(${target} ${scope} cxx_std_20)
  target_include_directories(${target} PRIVATE ${PROJECT_SOURCE_DIR})
  target_compile_definitions(${target} PRIVATE HEADFIRST_VERSION="${PROJECT_VERSION}")
  target_compile_options(${target} PRIVATE
    -Wall -Wextra -Wshadow -Wconversion -Wno-sign-conversion -Wno-missing-field-initializers
    $<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wno-restrict>  # GCC 12 reports it falsely inside std::string.
    # In a unity build GCC takes each source for a header, where this would be a fault.
    $<$<AND:$<COMPILE_LANG_AND_ID:CXX,GNU>,$<BOOL:${CMAKE_UNITY_BUILD}>>:-Wno-subobject-linkage>
    $<$<BOOL:${HEADFIRST_WERROR}>:-Werror>)
  set_target_properties(${target} PROPERTIES CXX_EXTENSIONS OFF)
endfunction()

# Declares the static library headfirst::<name>. Its public headers, if any, are in include/.
function(headfirst_library name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "SOURCES;PUBLIC;PRIVATE")
  set(target headfirst_${name})
  add_library(${target} STATIC ${arg_SOURCES})
  add_library(headfirst::${name} ALIAS ${target})
  headfirst_configure(${target})
  set_target_properties(${target} PROPERTIES EXPORT_NAME ${name} POSITION_INDEPENDENT_CODE ON)
  target_compile_options(${target} PRIVATE -fno-semantic-interposition)
  target_link_libraries(${target} PUBLIC ${arg_PUBLIC} PRIVATE ${arg_PRIVATE})
  if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/include)
    target_include_directories(${target} PUBLIC
      $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
      $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  endif()
endfunction()

# Declares a program in bin/.
function(headfirst_program name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "SOURCES;LINK")
  add_executable(${name} ${arg_SOURCES})
  headfirst_configure(${name})
  target_link_libraries(${name} PRIVATE ${arg_LINK})
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
endfunction()

function(headfirst_configure_fortran target)
  if(CMAKE_Fortran_COMPILER_ID STREQUAL GNU)
    target_compile_options(${target} PRIVATE -std=f2018 -Wall -Wextra
                           $<$<BOOL:${HEADFIRST_WERROR}>:-Werror>)
  endif()
endfunction()

# Declares a Fortran program in bin/, if there is a compiler for it.
function(headfirst_fortran_program name source)
  if(TARGET headfirst_fortran)
    add_executable(${name} ${source})
    headfirst_configure_fortran(${name})
    target_link_libraries(${name} PRIVATE headfirst::fortran)
    set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
  endif()
endfunction()
