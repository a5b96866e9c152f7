headfirst_program(library_host SOURCES host.cc LINK headfirst::client headfirst::proto ${CMAKE_DL_LIBS})

headfirst_library(plugin SOURCES plugin.cc PUBLIC headfirst::client)
foreach(name first second)
  add_library(${name}_plugin MODULE $<TARGET_OBJECTS:headfirst_plugin>)
  target_link_libraries(${name}_plugin PRIVATE headfirst::client)
  set_target_properties(${name}_plugin PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
endforeach()

# One program twice: as it is for valgrind, and with AddressSanitizer but the same library.
if(NOT CMAKE_CXX_FLAGS_RELEASE MATCHES sanitize AND NOT CMAKE_CROSSCOMPILING)
  foreach(name mistakes mistakes_asan)
    headfirst_program(${name} SOURCES mistakes.cc LINK headfirst::client)
    target_compile_options(${name} PRIVATE -O0 -gdwarf-4)
  endforeach()
  target_compile_options(mistakes_asan PRIVATE -fsanitize=address)
  target_link_options(mistakes_asan PRIVATE -fsanitize=address)
endif()
