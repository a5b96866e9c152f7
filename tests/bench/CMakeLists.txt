# The peers are dependencies of the benchmark alone.
find_package(Boost REQUIRED)
find_package(iceoryx_posh CONFIG REQUIRED)
find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)

headfirst_proto_library(empty_proto ${CMAKE_CURRENT_SOURCE_DIR} empty.proto)
add_custom_command(
  OUTPUT empty.grpc.pb.cc empty.grpc.pb.h
  COMMAND protobuf::protoc --proto_path=${CMAKE_CURRENT_SOURCE_DIR} --grpc_out=.
          --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN} empty.proto
  DEPENDS empty.proto)
target_sources(headfirst_empty_proto PRIVATE empty.grpc.pb.cc)
target_link_libraries(headfirst_empty_proto PUBLIC PkgConfig::grpc)

headfirst_program(bench
  SOURCES contest.cc empty_grpc.cc heaps.cc iceoryx.cc job.cc main.cc paper.cc scale.cc service.cc
          pipes.cc sparse.cc together.cc
  LINK headfirst::empty_proto headfirst::model headfirst::test_support headfirst::trace
       absl::str_format Boost::headers iceoryx_posh::iceoryx_posh ${CMAKE_DL_LIBS})

headfirst_program(bench_collectives SOURCES collectives.cc LINK headfirst::client)
add_dependencies(bench bench_collectives)

set(MPI_CXX_SKIP_MPICXX ON)
find_package(MPI QUIET COMPONENTS CXX)
if(MPI_FOUND)
  headfirst_program(bench_mpi SOURCES pipes_mpi.cc LINK MPI::MPI_CXX)
  headfirst_program(bench_collectives_mpi SOURCES collectives_mpi.cc
                    LINK headfirst::client MPI::MPI_CXX)
  add_dependencies(bench bench_mpi bench_collectives_mpi)
endif()
