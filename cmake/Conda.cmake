# Many conda environments hold Abseil and Protobuf, and CMake finds them through the PATH. They do
# not link with the system's gRPC. So an environment supplies all three, or it supplies nothing.

# Sets `result` to the conda environment that `path` lies in, or to "".
function(headfirst_conda_environment path result)
  set(${result} "" PARENT_SCOPE)
  while(IS_ABSOLUTE "${path}" AND NOT path STREQUAL parent)
    if(IS_DIRECTORY "${path}/conda-meta")
      file(REAL_PATH "${path}" path)
      set(${result} "${path}" PARENT_SCOPE)
      return()
    endif()
    set(parent "${path}")
    cmake_path(GET parent PARENT_PATH path)
  endwhile()
endfunction()

# Removes from the list `variable` what lies in another conda environment than `kept`.
function(headfirst_remove_conda variable kept)
  set(rest "")
  foreach(path IN LISTS ${variable})
    headfirst_conda_environment("${path}" environment)
    if(NOT environment OR environment STREQUAL kept)
      list(APPEND rest "${path}")
    endif()
  endforeach()
  set(${variable} "${rest}" PARENT_SCOPE)
endfunction()

# Sets `result` to the environment that the user names, or whose headers the compiler would read
# anyway, or to "". The shell's CMAKE_PREFIX_PATH does not count, since activation sets it.
function(headfirst_chosen_conda result)
  foreach(path IN LISTS CMAKE_PREFIX_PATH CMAKE_CXX_COMPILER CMAKE_CXX_IMPLICIT_INCLUDE_DIRECTORIES)
    headfirst_conda_environment("${path}" ${result})
    if(${result})
      break()
    endif()
  endforeach()
  set(${result} "${${result}}" PARENT_SCOPE)
endfunction()

set(headfirst_search_variables PATH CMAKE_PREFIX_PATH CMAKE_INCLUDE_PATH CMAKE_LIBRARY_PATH
    CMAKE_PROGRAM_PATH PKG_CONFIG PKG_CONFIG_LIBDIR PKG_CONFIG_PATH absl_ROOT Protobuf_ROOT)

function(headfirst_set_search_variable name value)
  if(value STREQUAL "")
    unset(ENV{${name}})
  else()
    set(ENV{${name}} "${value}")
  endif()
endfunction()

# Makes CMake search the environment `kept`, if there is one, and no other.
function(headfirst_limit_search kept)
  set(headfirst_old_prefixes "${CMAKE_PREFIX_PATH}" PARENT_SCOPE)
  set(headfirst_old_system_prefixes "${CMAKE_SYSTEM_PREFIX_PATH}" PARENT_SCOPE)
  list(APPEND CMAKE_PREFIX_PATH ${kept})
  headfirst_remove_conda(CMAKE_SYSTEM_PREFIX_PATH "${kept}")
  set(CMAKE_PREFIX_PATH "${CMAKE_PREFIX_PATH}" PARENT_SCOPE)
  set(CMAKE_SYSTEM_PREFIX_PATH "${CMAKE_SYSTEM_PREFIX_PATH}" PARENT_SCOPE)
  foreach(name IN LISTS headfirst_search_variables)
    set(headfirst_old_${name} "$ENV{${name}}" PARENT_SCOPE)
    string(REPLACE ":" ";" paths "$ENV{${name}}")
    headfirst_remove_conda(paths "${kept}")
    list(JOIN paths ":" paths)
    headfirst_set_search_variable(${name} "${paths}")
  endforeach()
endfunction()

function(headfirst_restore_search)
  set(CMAKE_PREFIX_PATH "${headfirst_old_prefixes}" PARENT_SCOPE)
  set(CMAKE_SYSTEM_PREFIX_PATH "${headfirst_old_system_prefixes}" PARENT_SCOPE)
  foreach(name IN LISTS headfirst_search_variables)
    headfirst_set_search_variable(${name} "${headfirst_old_${name}}")
  endforeach()
endfunction()
