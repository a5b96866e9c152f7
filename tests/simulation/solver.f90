! See solver.py. This one protects a derived type, a text, and an array with other bounds than 1.
program solver
  use, intrinsic :: iso_fortran_env, only: int64, real64
  use headfirst
  implicit none
  interface
    subroutine usleep(microseconds) bind(c)
      use, intrinsic :: iso_c_binding
      integer(c_int), value :: microseconds
    end subroutine
  end interface
  type :: scalars
    real(real64) :: t = 0
    integer(int64) :: seed = 1
  end type
  type(hf_simulation) :: sim
  type(scalars), target :: s
  real(real64), pointer :: x(:)
  real(real64), allocatable, target :: v(:, :)
  real(real64) :: energy, dt
  character(20), target :: text
  integer :: first, last, done, step, steps, log, stat
  logical :: slowly

  call get_command_argument(1, text)
  read (text, *) steps
  call sim%open()
  call sim%zeros("x", x, [100])
  call sim%part(100, first, last)
  x(first:last) = 1
  allocate (v(first:last, -1:0), source=0.0_real64)
  s%seed = 1 + sim%rank
  call sim%protect("v", v)
  call sim%protect("s", s)
  call sim%protect("text", text)
  call sim%protect("gaps", v(first, :), stat)
  if (stat /= HF_ERR_INVALID) error stop "a section with gaps was taken"
  write (text, "(a, i0, a)") "log", sim%rank, ".txt"
  call sim%open_file(text, log)
  write (log, "(a)") "t energy"
  call sim%resume(done, steps)
  do step = done + 1, steps
    s%seed = mod(s%seed * 48271, 2147483647_int64)
    v(:, -1) = v(:, 0)
    v(:, 0) = v(:, 0) + s%seed / 1e11_real64 - x(101 - first:101 - last:-1) / 50
    call sim%barrier()
    x(first:last) = mod(x(first:last) + sum(v, 2) / 100, 1000.0_real64)
    energy = sum(v**2)
    dt = s%seed / 1e10_real64
    call sim%sum(energy)
    call sim%min(dt)
    s%t = s%t + dt
    text = text(2:) // text(:1)
    write (log, "(2es25.17, 1x, a)") s%t, energy, text
    inquire (file="slowly", exist=slowly)
    if (slowly) call usleep(2000)
    call sim%end_step()
  end do
  if (sim%rank == 0) print "(2es25.17)", s%t, sum(x)
  call sim%close()
end program
