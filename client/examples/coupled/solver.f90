! Heat spreads into a plate from part of one edge. After each frame, plotter.py looks at the grid.
program solver
  use, intrinsic :: iso_fortran_env, only: real64
  use headfirst
  implicit none
  integer, parameter :: nx = 120, ny = 60, frames = 6, steps_per_frame = 400
  type(hf_client) :: client
  type(hf_block) :: block
  type(hf_barrier) :: turn
  real(real64), pointer :: t(:, :)
  integer :: frame, step

  call client%connect()
  call client%barrier("turn", 2, turn)
  call client%allocate(block, t, [nx, ny])
  t = 0
  t(1, :ny / 2) = 100
  call block%publish("temperature", readonly=.true.)

  do frame = 1, frames
    do step = 1, steps_per_frame
      t(2:nx - 1, 2:ny - 1) = (t(:nx - 2, 2:ny - 1) + t(3:, 2:ny - 1) &
                               + t(2:nx - 1, :ny - 2) + t(2:nx - 1, 3:)) / 4
    end do
    call turn%wait()  ! The frame is ready.
    call turn%wait()  ! The plotter has seen it.
  end do

  call turn%close()
  call block%free()
  call client%disconnect()
end program
