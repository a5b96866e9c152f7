! A simulation on an MPI communicator. Compile this file with the program, and so with its own MPI.
!
!   use headfirst
!   use headfirst_mpi
!   call sim%open(comm=hf_mpi(MPI_COMM_WORLD))  ! That of the module mpi, or of mpi_f08.
module headfirst_mpi
  use, intrinsic :: iso_c_binding
  use mpi_f08
  use headfirst, only: hf_communicator
  implicit none
  private
  public :: hf_mpi

  interface hf_mpi
    module procedure of_handle, of_comm
  end interface

contains

  type(hf_communicator) function of_handle(comm)
    integer, intent(in) :: comm
    of_handle = of_comm(MPI_Comm(comm))
  end function

  type(hf_communicator) function of_comm(comm)
    type(MPI_Comm), intent(in) :: comm
    integer :: rank, ranks
    call MPI_Comm_rank(comm, rank)
    call MPI_Comm_size(comm, ranks)
    of_comm = hf_communicator(comm%MPI_VAL, rank, ranks, c_funloc(reduce), c_funloc(broadcast), &
                              c_funloc(finalize))
  end function

  ! Fortran has no unsigned numbers, so only their sum is right.
  type(MPI_Datatype) function type_of(kind, bytes)
    integer(c_int), intent(in) :: kind, bytes
    type(MPI_Datatype) :: integers(4)
    integers = [MPI_INTEGER1, MPI_INTEGER2, MPI_INTEGER4, MPI_INTEGER8]
    type_of = integers(trailz(bytes) + 1)
    if (kind == iachar("f") .and. bytes == 4) type_of = MPI_REAL4
    if (kind == iachar("f") .and. bytes == 8) type_of = MPI_REAL8
  end function

  function reduce(handle, values, count, kind, bytes, reduction) result(code) &
      bind(c, name="hf_fortran_mpi_reduce")
    integer(c_int64_t), value :: handle
    integer(c_int), value :: count, kind, bytes, reduction
    integer(c_int8_t) :: values(count * bytes)
    integer(c_int) :: code
    type(MPI_Op) :: operations(3)
    operations = [MPI_SUM, MPI_MIN, MPI_MAX]
    call MPI_Allreduce(MPI_IN_PLACE, values, count, type_of(kind, bytes), operations(reduction + 1), &
                       MPI_Comm(int(handle)), code)
  end function

  function broadcast(handle, bytes, count, root) result(code) &
      bind(c, name="hf_fortran_mpi_broadcast")
    integer(c_int64_t), value :: handle
    integer(c_int), value :: count, root
    integer(c_int8_t) :: bytes(count)
    integer(c_int) :: code
    call MPI_Bcast(bytes, count, MPI_BYTE, root, MPI_Comm(int(handle)), code)
  end function

  function finalize(handle) result(code) bind(c, name="hf_fortran_mpi_finalize")
    integer(c_int64_t), value :: handle
    integer(c_int) :: code
    call MPI_Barrier(MPI_Comm(int(handle)))
    call MPI_Finalize(code)
  end function

end module
