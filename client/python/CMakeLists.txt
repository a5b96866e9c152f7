# The package `headfirst`, in <build>/python. Without Python, the rest of the project still builds.
find_package(Python 3.10 COMPONENTS Interpreter Development.Module)
if(Python_FOUND)
  # That Python's own pybind11 comes first, since the system's may be older than it.
  execute_process(COMMAND ${Python_EXECUTABLE} -m pybind11 --cmakedir ERROR_QUIET
                  OUTPUT_VARIABLE pybind11_of_python OUTPUT_STRIP_TRAILING_WHITESPACE)
  find_package(pybind11 CONFIG HINTS ${pybind11_of_python})
endif()
if(NOT pybind11_FOUND)
  message(WARNING "Not building the Python package: it needs Python's headers and pybind11")
  return()
endif()

set(package ${PROJECT_BINARY_DIR}/python/headfirst)
set(binding address_index.cc bind_blocks.cc bind_client.cc bind_pipe.cc bind_queue.cc
    bind_records.cc bind_simulation.cc bind_sync.cc module.cc plain.cc room.cc)
list(TRANSFORM binding PREPEND binding/)
pybind11_add_module(_core NO_EXTRAS ${binding})
headfirst_configure(_core)
target_link_libraries(_core PRIVATE headfirst::client)
target_compile_options(_core PRIVATE -O1)
set(exports ${CMAKE_CURRENT_SOURCE_DIR}/binding/exports.map)
target_link_options(_core PRIVATE LINKER:--version-script=${exports})
set_target_properties(_core PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${package} LINK_DEPENDS ${exports})

file(MAKE_DIRECTORY ${package})
foreach(folder _executor _multiprocessing _simulation)
  file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR}/headfirst/${folder} ${package}/${folder} SYMBOLIC)
endforeach()
file(GLOB sources CONFIGURE_DEPENDS headfirst/*.py headfirst/*.pyi headfirst/py.typed)
foreach(source ${sources} ${PROJECT_BINARY_DIR}/bin/headfirst ${PROJECT_BINARY_DIR}/bin/headfirstd)
  cmake_path(GET source FILENAME name)
  file(CREATE_LINK ${source} ${package}/${name} SYMBOLIC)
endforeach()
set(commands ${CMAKE_CURRENT_SOURCE_DIR}/wheel_tools/_headfirst_commands.py)
file(CREATE_LINK ${commands} ${package}/../_headfirst_commands.py SYMBOLIC)

# What a wheel has.
if(SKBUILD)
  install(DIRECTORY headfirst DESTINATION . COMPONENT python PATTERN __pycache__ EXCLUDE)
  install(TARGETS _core headfirst headfirstd DESTINATION headfirst COMPONENT python)
  install(FILES ${commands} DESTINATION . COMPONENT python)
endif()
