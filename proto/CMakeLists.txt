# Declares headfirst::<name> from the messages of `file`, a path below `root`. There are no
# generated stubs: both sides address calls by name, which keeps gRPC's headers out of most files.
function(headfirst_proto_library name root file)
  string(REGEX REPLACE "\\.proto$" ".pb" stem ${CMAKE_CURRENT_BINARY_DIR}/${file})
  add_custom_command(
    OUTPUT ${stem}.cc ${stem}.h
    COMMAND protobuf::protoc --proto_path=${root} --cpp_out=${CMAKE_CURRENT_BINARY_DIR} ${file}
    DEPENDS ${root}/${file})
  headfirst_library(${name} SOURCES ${stem}.cc PUBLIC protobuf::libprotobuf)
  target_compile_options(headfirst_${name} PRIVATE -w)
  target_include_directories(headfirst_${name} SYSTEM PUBLIC
    $<BUILD_INTERFACE:${CMAKE_CURRENT_BINARY_DIR}>)
endfunction()

headfirst_proto_library(proto ${CMAKE_CURRENT_SOURCE_DIR} headfirst/v1/allocator.proto)

# The library's own copy of the messages, as headfirst::wire. Lite messages do not register with
# protobuf, which aborts when a file registers twice. So a process can load the library twice, and
# can have its own messages from the .proto beside it.
file(READ headfirst/v1/allocator.proto text)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS headfirst/v1/allocator.proto)
string(REPLACE "package headfirst.v1;" "package headfirst.wire; option optimize_for = LITE_RUNTIME;"
       text "${text}")
file(CONFIGURE OUTPUT headfirst/wire/allocator.proto CONTENT "${text}" @ONLY)
headfirst_proto_library(wire ${CMAKE_CURRENT_BINARY_DIR} headfirst/wire/allocator.proto)

if(HEADFIRST_BUILD_PROGRAMS)
  headfirst_proto_library(health_proto ${CMAKE_CURRENT_SOURCE_DIR} grpc/health/v1/health.proto)
  headfirst_proto_library(reflection_proto ${CMAKE_CURRENT_SOURCE_DIR}
                          grpc/reflection/v1alpha/reflection.proto)
endif()
