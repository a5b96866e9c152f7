/* A simulation on an MPI communicator, for C and C++. It is compiled with the program's own MPI.
 *
 *   headfirst::Simulation::Open(hf_mpi(MPI_COMM_WORLD))
 *   hf_simulation_open_on(hf_mpi(MPI_COMM_WORLD), 0, &simulation)
 *
 * The communicator must last as long as the simulation is used. docs/cluster.md is the guide. */
#pragma once

#include <mpi.h>

#include "headfirst/communicator.h"

static inline MPI_Datatype hf_mpi_type(int kind, int bytes) {
  if (kind == 'f') return bytes == 8 ? MPI_DOUBLE : MPI_FLOAT;
  if (bytes == 8) return kind == 'i' ? MPI_INT64_T : MPI_UINT64_T;
  if (bytes == 4) return kind == 'i' ? MPI_INT32_T : MPI_UINT32_T;
  if (bytes == 2) return kind == 'i' ? MPI_INT16_T : MPI_UINT16_T;
  return kind == 'i' ? MPI_INT8_T : MPI_UINT8_T;
}

static inline int hf_mpi_reduce(int64_t handle, void* values, int count, int kind, int bytes,
                                int reduction) {
  const MPI_Op operations[] = {MPI_SUM, MPI_MIN, MPI_MAX};
  return MPI_Allreduce(MPI_IN_PLACE, values, count, hf_mpi_type(kind, bytes), operations[reduction],
                       MPI_Comm_f2c((MPI_Fint)handle));
}

static inline int hf_mpi_broadcast(int64_t handle, void* bytes, int count, int root) {
  return MPI_Bcast(bytes, count, MPI_BYTE, root, MPI_Comm_f2c((MPI_Fint)handle));
}

static inline int hf_mpi_finalize(int64_t handle) {
  (void)handle;
  return MPI_Finalize();
}

static inline struct hf_communicator hf_mpi(MPI_Comm comm) {
  struct hf_communicator made = {MPI_Comm_c2f(comm), 0, 0, hf_mpi_reduce, hf_mpi_broadcast,
                                 hf_mpi_finalize};
  MPI_Comm_rank(comm, &made.rank);
  MPI_Comm_size(comm, &made.ranks);
  return made;
}
