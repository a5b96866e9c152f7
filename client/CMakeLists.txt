headfirst_library(client
  SOURCES handles/arena.cc handles/barrier.cc handles/batch.cc handles/block.cc handles/client.cc
          handles/block_calls.cc handles/lock.cc handles/membership.cc handles/quarantine.cc
          handles/queue.cc handles/quick_fit.cc handles/replies.cc handles/sync_wait.cc
          handles/arrival_index.cc handles/barrier_steps.cc handles/open_or_create.cc handles/threads.cc
          handles/pipe.cc handles/pipe_deadlock.cc handles/pipe_end.cc handles/pipe_wait.cc
          handles/ring.cc
          session/attach.cc session/flusher.cc session/inherit.cc session/deferred_queue.cc
          session/session.cc session/transport_pool.cc
          transport/connection.cc transport/deadline.cc transport/lane_transport.cc
          transport/socket_transport.cc transport/unix_socket.cc
          process/annotations.cc process/fork.cc process/launcher.cc process/mapping.cc process/memory_checker.cc
          process/owner_lock.cc process/page_table.cc
  PUBLIC headfirst::core absl::time
  PRIVATE absl::inlined_vector headfirst::wire PkgConfig::nghttp2 Threads::Threads)

# Simulation needs two more libraries, but only their headers. A project that builds headfirst as a
# part of itself, and lacks them, still gets all the rest.
find_package(nlohmann_json CONFIG QUIET)
find_path(HEADFIRST_XXHASH_INCLUDE_DIR xxhash.h)
if(NOT nlohmann_json_FOUND OR NOT HEADFIRST_XXHASH_INCLUDE_DIR)
  set(lack "headfirst's Simulation needs the headers of nlohmann_json and xxHash (libxxhash-dev)")
  if(HEADFIRST_BUILD_PROGRAMS OR HEADFIRST_BUILD_C OR HEADFIRST_BUILD_PYTHON)
    message(FATAL_ERROR "${lack}")
  endif()
  message(STATUS "${lack}, and is left out")
  return()
endif()
target_sources(headfirst_client PRIVATE
  simulation/checkpoint_folder.cc simulation/checksum.cc simulation/collectives.cc
  simulation/engine.cc simulation/engine_checkpoint.cc simulation/engine_resume.cc
  simulation/inputs.cc simulation/job.cc simulation/mailboxes.cc simulation/manifest.cc
  simulation/memory_copies.cc simulation/mpi_collectives.cc simulation/rank_writer.cc
  simulation/termination.cc
  simulation/output_files.cc simulation/part.cc simulation/private_job.cc simulation/reductions.cc
  simulation/restart_check.cc simulation/schedule.cc simulation/settings.cc simulation/simulation.cc)
target_include_directories(headfirst_client SYSTEM PRIVATE ${HEADFIRST_XXHASH_INCLUDE_DIR}
  $<TARGET_PROPERTY:nlohmann_json::nlohmann_json,INTERFACE_INCLUDE_DIRECTORIES>)
target_link_libraries(headfirst_client PRIVATE absl::str_format ${CMAKE_DL_LIBS})
# GCC vectorises these loops only at this level.
set_source_files_properties(simulation/reductions.cc PROPERTIES COMPILE_OPTIONS -O3)
