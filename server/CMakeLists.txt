find_package(spdlog CONFIG REQUIRED)
find_package(OpenSSL REQUIRED)
pkg_check_modules(grpc REQUIRED IMPORTED_TARGET GLOBAL grpc++)

# The rules and the state, as plain classes.
headfirst_library(server
  SOURCES access.cc allocator.cc allocator_batch.cc allocator_owners.cc allocator_sharing.cc
          describe.cc home.cc ledger/ledger.cc ledger/reader.cc liveness.cc log.cc region.cc store.cc
          store_files.cc store_headers.cc store_sharing.cc waiting_room.cc
  PUBLIC headfirst::core headfirst::proto absl::flat_hash_map absl::time
  PRIVATE OpenSSL::Crypto spdlog::spdlog)

headfirst_program(headfirstd
  SOURCES daemon.cc main.cc rpc/acceptor.cc rpc/allocator_service.cc rpc/grpc_server.cc
          rpc/health.cc rpc/reflection.cc rpc/sockets.cc
  LINK headfirst::server headfirst::health_proto headfirst::reflection_proto
       absl::synchronization PkgConfig::grpc)

# CLI11 is slow to optimise, and runs once.
set_source_files_properties(main.cc PROPERTIES COMPILE_OPTIONS -O0)
