headfirst_library(client
  SOURCES arena.cc block.cc channel.cc client.cc connection.cc fork.cc janitor.cc life_lock.cc
          line.cc mapping.cc replies.cc session.cc session_batch.cc
  PUBLIC headfirst::core absl::time
  PRIVATE headfirst::proto PkgConfig::nghttp2 Threads::Threads)
