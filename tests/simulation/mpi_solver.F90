! See mpi_solver.py. MPI_MODULE is mpi or mpi_f08.
program mpi_solver
  use MPI_MODULE
  use headfirst
  use headfirst_mpi
  implicit none
  type(hf_simulation) :: sim
  real(8), target :: u(1000) = 0
  real(8) :: edge, most
  integer :: steps, done, step, log, code
  character(32) :: text

  call MPI_Init(code)
  call get_command_argument(1, text)
  read (text, *) steps
  call sim%open(comm=hf_mpi(MPI_COMM_WORLD))
  call sim%protect("u", u)
  write (text, "(a, i0, a)") "log", sim%rank, ".txt"
  call sim%open_file(text, log)
  call sim%resume(done, steps)
  do step = done + 1, steps
    call MPI_Sendrecv(u(1000), 1, MPI_REAL8, modulo(sim%rank + 1, sim%ranks), 0, edge, 1, &
                      MPI_REAL8, modulo(sim%rank - 1, sim%ranks), 0, MPI_COMM_WORLD, &
                      MPI_STATUS_IGNORE, code)
    u = u + (edge + sim%rank + sin(real(step, 8)) - u) / 3
    most = u(1)
    call sim%max(most)
    write (log, *) step, most
    call sim%end_step()
  end do
  if (sim%rank == 0) print *, u(1)
  call sim%close()
  call MPI_Finalize(code)
end program
