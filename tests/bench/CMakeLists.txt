# The peers are dependencies of the benchmark alone.
find_package(Boost REQUIRED)

headfirst_program(bench
  SOURCES contest.cc heaps.cc job.cc main.cc
  LINK headfirst::test_support headfirst::trace absl::str_format Boost::headers)
