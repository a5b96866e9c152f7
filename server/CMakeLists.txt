find_package(spdlog CONFIG REQUIRED)
find_package(OpenSSL REQUIRED)
find_package(nlohmann_json CONFIG REQUIRED)
pkg_check_modules(http REQUIRED IMPORTED_TARGET libmicrohttpd>=0.9.75 prometheus-cpp-core)
pkg_check_modules(grpc REQUIRED IMPORTED_TARGET GLOBAL grpc++>=1.51)

# The rules and the state, as plain classes.
headfirst_library(server
  SOURCES lane/lane.cc lane/lane_server.cc service/allocator_service.cc
          loop/limit_reader.cc loop/listener.cc loop/loop.cc
          rules/batch.cc rules/blocks.cc rules/callers.cc rules/describe.cc rules/inheritance.cc
          rules/loans.cc rules/names.cc rules/naming.cc rules/owners.cc rules/pipe_rules.cc
          rules/queue_rules.cc rules/room.cc rules/sharing.cc rules/waiting_room.cc
          store/files.cc store/headers.cc store/joining.cc store/kinds.cc store/owner.cc
          store/owners.cc store/parties.cc
          store/pipes.cc store/queues.cc store/sharing.cc store/sparse.cc store/store.cc
          store/ledger/ledger.cc store/ledger/reader.cc
          system/access.cc system/cgroup.cc system/directory.cc system/huge_pages.cc
          system/liveness.cc system/log.cc system/memory_limit.cc system/pages.cc system/process.cc
          system/process_limits.cc system/region.cc system/tls.cc
  PUBLIC headfirst::core headfirst::proto absl::flat_hash_map absl::time
  PRIVATE OpenSSL::SSL spdlog::spdlog)

file(READ http/page.html HEADFIRST_PAGE)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS http/page.html)
configure_file(http/page.cc.in page.cc @ONLY)

headfirst_program(headfirstd
  SOURCES daemon.cc main.cc
          rpc/acceptor.cc rpc/connections.cc rpc/grpc_log.cc rpc/grpc_server.cc
          rpc/health.cc rpc/reflection.cc rpc/sockets.cc rpc/stats_feed.cc
          http/http_server.cc http/metrics.cc http/observer.cc http/state.cc page.cc
  LINK headfirst::server headfirst::health_proto headfirst::reflection_proto
       absl::synchronization nlohmann_json::nlohmann_json PkgConfig::grpc PkgConfig::http)

if(grpc_VERSION VERSION_GREATER_EQUAL 1.65)
  set_source_files_properties(rpc/grpc_log.cc PROPERTIES
                              COMPILE_DEFINITIONS HEADFIRST_GRPC_LOGS_THROUGH_ABSEIL)
  target_link_libraries(headfirstd PRIVATE absl::log_globals absl::log_initialize
                                           absl::log_sink_registry)
endif()

# CLI11 is slow to optimise, and runs once.
set_source_files_properties(main.cc PROPERTIES COMPILE_OPTIONS -O0)
