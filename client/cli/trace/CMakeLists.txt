find_package(Iconv REQUIRED)
find_package(ZLIB REQUIRED)

headfirst_library(trace
  SOURCES builder.cc bytes.cc calls.cc fields.cc lifetimes.cc lines.cc trace.cc workloads.cc
  PUBLIC headfirst::core
  PRIVATE absl::flat_hash_map Iconv::Iconv ZLIB::ZLIB)
