headfirst_library(client
  SOURCES client.cc connection.cc mapping.cc replies.cc
  PUBLIC headfirst::core absl::time
  PRIVATE headfirst::proto PkgConfig::nghttp2 Threads::Threads)
