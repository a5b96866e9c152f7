find_package(nlohmann_json CONFIG REQUIRED)

headfirst_program(headfirst
  SOURCES blocks.cc fit.cc inspect.cc list.cc load.cc load_client.cc main.cc map.cc names.cc
          output.cc progress.cc replay.cc stub.cc top.cc
          run/attempt.cc run/checkpoint_writer.cc run/input.cc run/job_checkpoints.cc
          run/job_daemon.cc run/job_directory.cc run/processes.cc run/reaper.cc run/relay.cc
          run/resources.cc run/restart_check.cc run/run.cc run/signals.cc run/sink.cc
          run/stall_watch.cc run/supervisor.cc
  LINK headfirst::client headfirst::health_proto headfirst::proto headfirst::trace
       nlohmann_json::nlohmann_json)

# CLI11 is slow to optimise, and runs once.
set_source_files_properties(main.cc PROPERTIES COMPILE_OPTIONS -O0)
