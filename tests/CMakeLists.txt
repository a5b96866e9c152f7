find_package(GTest CONFIG REQUIRED)
include(GoogleTest)

headfirst_library(model SOURCES model/model.cc)
headfirst_library(test_support SOURCES support/process.cc PUBLIC headfirst::client)
target_compile_definitions(headfirst_test_support PUBLIC
  HEADFIRST_BIN_DIR="${PROJECT_BINARY_DIR}/bin" HEADFIRST_TESTS_DIR="${CMAKE_CURRENT_SOURCE_DIR}")
add_dependencies(headfirst_test_support headfirstd)

# Stepping through instructions takes minutes on a busy machine, and is no hang.
set(hang_seconds 600)

# One program from all the *_test.cc files of a folder.
function(headfirst_tests folder)
  file(GLOB sources CONFIGURE_DEPENDS ${folder}/*_test.cc)
  headfirst_program(${folder}_tests SOURCES ${sources} LINK ${ARGN} GTest::gmock GTest::gtest_main)
  target_compile_options(${folder}_tests PRIVATE -O1 -Wno-sign-compare)
  gtest_discover_tests(${folder}_tests DISCOVERY_MODE PRE_TEST NO_PRETTY_VALUES
                       PROPERTIES TIMEOUT ${hang_seconds})
endfunction()

headfirst_tests(unit headfirst::model headfirst::server headfirst::test_support headfirst::trace)
headfirst_tests(e2e headfirst::proto headfirst::test_support)
headfirst_tests(pipes headfirst::test_support)
headfirst_tests(simulation headfirst::test_support)
if(HEADFIRST_BUILD_C)
  headfirst_tests(c headfirst::c headfirst::test_support)
endif()

# Again without lanes, but for the tests that are about them or that use the socket anyway.
gtest_discover_tests(e2e_tests DISCOVERY_MODE PRE_TEST TEST_SUFFIX .OnTheSocket
                     TEST_FILTER "-Lanes.*:Abuse.TheLimit*:Abuse.EachLimit*:Sync.*Instruction*"
                     PROPERTIES TIMEOUT ${hang_seconds} ENVIRONMENT HEADFIRST_NO_LANES=1)

headfirst_program(fault SOURCES fault/history.cc fault/impatience.cc fault/main.cc fault/meeting.cc
                  fault/piping.cc fault/worker.cc LINK headfirst::server headfirst::test_support)
add_test(NAME Fault.EveryPromiseHolds COMMAND fault 100 25 1)
add_test(NAME Fault.EveryPromiseHolds.OnTheSocket COMMAND fault 100 25 2)
set_tests_properties(Fault.EveryPromiseHolds.OnTheSocket PROPERTIES ENVIRONMENT HEADFIRST_NO_LANES=1)
add_test(NAME Fault.EveryPromiseHolds.InASparseRegion COMMAND fault 100 25 4)
set_tests_properties(Fault.EveryPromiseHolds.InASparseRegion PROPERTIES ENVIRONMENT HEADFIRST_SIZE=auto)
add_test(NAME Fault.NothingIsLostWithNoKills COMMAND fault 0 0 5)
add_test(NAME Fault.NothingIsLostWithNoKills.OnTheSocket COMMAND fault 0 0 6)
set_tests_properties(Fault.NothingIsLostWithNoKills.OnTheSocket PROPERTIES ENVIRONMENT HEADFIRST_NO_LANES=1)
add_test(NAME Fault.NothingIsLostIfOnlyTheDaemonIsKilled COMMAND fault 0 25 7)
add_test(NAME Fault.ASabotagedLedgerIsNoticed COMMAND fault 16 4 1 sabotage)
add_test(NAME Fault.ASabotagedQueueIsNoticed COMMAND fault 16 4 1 sabotage-queue)

# cli/test_names.py runs it.
headfirst_program(party SOURCES cli/party.cc LINK headfirst::client)

# released/test_api.py runs these.
headfirst_program(released_api SOURCES released/api.cc LINK headfirst::client headfirst::core)
target_compile_options(released_api PRIVATE -O0)
foreach(api api2 api3)
  headfirst_program(released_${api} SOURCES released/${api}.cc LINK headfirst::client)
  target_compile_options(released_${api} PRIVATE -O0)
  if(HEADFIRST_BUILD_C)
    headfirst_program(released_${api}_c SOURCES released/${api}.c LINK headfirst::c)
    set_target_properties(released_${api}_c PROPERTIES LINKER_LANGUAGE CXX)  # For the sanitizers.
  endif()
  headfirst_fortran_program(released_${api}_fortran released/${api}.f90)
endforeach()

# The tests in simulation/ run these.
headfirst_program(solver_cpp SOURCES simulation/solver.cc LINK headfirst::client)
if(HEADFIRST_BUILD_C)
  headfirst_program(solver_c SOURCES simulation/solver.c LINK headfirst::c)
  set_target_properties(solver_c PROPERTIES LINKER_LANGUAGE CXX)
endif()
headfirst_fortran_program(solver_fortran simulation/solver.f90)

add_subdirectory(fuzz)
add_subdirectory(library)

# The tests in c/ run these.
headfirst_fortran_program(fortran_peer c/peer.f90)
headfirst_fortran_program(fortran_simulation c/simulation.f90)
