# libheadfirst.so. SOVERSION rises only if a program that was linked against it could break.
find_package(nlohmann_json CONFIG REQUIRED)

add_library(headfirst_c SHARED arrays.cc blocks.cc handles.cc pipes.cc queues.cc simulation.cc
            sync.cc)
add_library(headfirst::c ALIAS headfirst_c)
headfirst_configure(headfirst_c PRIVATE)
target_include_directories(headfirst_c PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/client/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(headfirst_c PRIVATE headfirst::client absl::int128
                      $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)
set(exports ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
target_link_options(headfirst_c PRIVATE LINKER:--version-script=${exports})
set_target_properties(headfirst_c PROPERTIES
  OUTPUT_NAME headfirst EXPORT_NAME c VERSION 1.0.0 SOVERSION 1 LINK_DEPENDS ${exports}
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)
