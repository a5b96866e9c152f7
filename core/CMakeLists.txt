headfirst_library(core
  SOURCES directory.cc heap.cc heap_carve.cc heap_inspect.cc heap_restore.cc heap_spans.cc
          hole_index.cc offset_index.cc size.cc text.cc
  PUBLIC absl::btree absl::status absl::statusor absl::strings
  PRIVATE absl::int128 absl::str_format)

# Packing a node's fields into vectors defeats store forwarding.
set_source_files_properties(heap.cc PROPERTIES COMPILE_OPTIONS "-O3;-fno-tree-vectorize")
