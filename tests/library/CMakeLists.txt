headfirst_program(library_host SOURCES host.cc LINK headfirst::client headfirst::proto ${CMAKE_DL_LIBS})

headfirst_library(plugin SOURCES plugin.cc PUBLIC headfirst::client)
foreach(name first second)
  add_library(${name}_plugin MODULE $<TARGET_OBJECTS:headfirst_plugin>)
  target_link_libraries(${name}_plugin PRIVATE headfirst::client)
  set_target_properties(${name}_plugin PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
endforeach()
