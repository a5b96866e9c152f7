headfirst_library(client
  SOURCES block.cc channel.cc client.cc connection.cc fork.cc life_lock.cc mapping.cc replies.cc
          session.cc
  PUBLIC headfirst::core absl::time
  PRIVATE headfirst::proto PkgConfig::nghttp2 Threads::Threads)
