headfirst_library(core
  SOURCES heap/carve.cc heap/heap.cc heap/hole_index.cc heap/inspect.cc heap/offset_index.cc
          heap/restore.cc heap/spans.cc
          support/cgroup_hierarchy.cc support/directory.cc support/leftovers.cc
          support/pipe_state.cc support/process_info.cc support/size.cc support/spelling.cc
          support/sync_state.cc support/system_files.cc support/text.cc
  PUBLIC absl::btree absl::status absl::statusor absl::strings
  PRIVATE absl::int128 absl::str_format)

# Packing a node's fields into vectors defeats store forwarding.
set_source_files_properties(heap/heap.cc PROPERTIES COMPILE_OPTIONS "-O3;-fno-tree-vectorize")
