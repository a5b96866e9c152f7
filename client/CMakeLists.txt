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
