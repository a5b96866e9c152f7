# The package `headfirst`, in <build>/python. Without Python, the rest of the project still builds.
find_package(Python 3.10 COMPONENTS Interpreter Development.Module)
if(Python_FOUND)
  find_package(pybind11 CONFIG)
endif()
if(NOT pybind11_FOUND)
  message(WARNING "Not building the Python package: it needs Python's headers and pybind11")
  return()
endif()

set(package ${PROJECT_BINARY_DIR}/python/headfirst)
pybind11_add_module(_core NO_EXTRAS address_index.cc bind_blocks.cc bind_client.cc bind_pipe.cc
                    bind_queue.cc bind_sync.cc item_decoder.cc item_encoder.cc items.cc json.cc
                    module.cc plain.cc room.cc)
headfirst_configure(_core)
target_link_libraries(_core PRIVATE headfirst::client)
target_compile_options(_core PRIVATE -O1)
set_target_properties(_core PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${package})

file(MAKE_DIRECTORY ${package})
foreach(folder _executor _multiprocessing)
  file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR}/headfirst/${folder} ${package}/${folder} SYMBOLIC)
endforeach()
file(GLOB sources CONFIGURE_DEPENDS headfirst/*.py headfirst/*.pyi headfirst/py.typed)
foreach(source ${sources} ${PROJECT_BINARY_DIR}/bin/headfirstd)
  cmake_path(GET source FILENAME name)
  file(CREATE_LINK ${source} ${package}/${name} SYMBOLIC)
endforeach()
