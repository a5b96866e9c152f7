! Heat spreads into a plate, in place. Run the same command again after any end, and it goes on:
!   headfirst run --restarts 10 --checkpoint run1 -- diffusion
program diffusion
  use, intrinsic :: iso_fortran_env, only: real64
  use headfirst
  implicit none
  integer, parameter :: n = 200, steps = 5000
  type(hf_simulation) :: sim
  real(real64), target :: t(0:n + 1, 0:n + 1) = 0
  integer :: done, step, log

  t(0, :) = 100
  call sim%open()
  call sim%protect("t", t)
  call sim%open_file("heat.txt", log)
  call sim%resume(done, steps)
  do step = done + 1, steps
    t(1:n, 1:n) = (t(:n - 1, 1:n) + t(2:, 1:n) + t(1:n, :n - 1) + t(1:n, 2:)) / 4
    if (mod(step, 100) == 0) write (log, *) step, sum(t)
    call sim%end_step()
  end do
  print "(a, f0.3)", "total heat ", sum(t)
end program
