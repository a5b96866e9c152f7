! Gives the module pointers that were never nullified, in memory that holds each possible byte.
program undefined
  use, intrinsic :: iso_fortran_env, only: int8, real64
  use headfirst
  implicit none
  type :: fields
    real(real64), pointer :: made(:, :), kept(:), seen(:, :)
  end type
  type(hf_client) :: client
  integer :: byte

  call client%connect()
  do byte = -128, 127
    call fill_stack()
    call use_pointers()
  end do
  print "(a)", "every pointer works"

contains

  subroutine fill_stack()
    integer(int8), volatile :: bytes(8192)
    bytes = int(byte, int8)
  end subroutine

  subroutine use_pointers()
    type(fields) :: state
    type(hf_block) :: made, kept
    real(real64), pointer :: local(:, :), refused(:)
    integer :: i, stat
    call client%allocate(made, state%made, [2, 3])
    call client%open_or_create("kept", kept, state%kept, [4])
    call made%pointer(state%seen)
    nullify (local)
    call point_any_rank(made, local)
    if (.not. associated(local, state%made)) error stop "assumed rank"
    call made%pointer(local)
    call made%pointer(refused, stat=stat)
    state%made = reshape([(i, i = 1, 6)], [2, 3])
    if (any(nint(state%seen(2, :)) /= [2, 4, 6]) .or. size(state%kept) /= 4) error stop "components"
    if (.not. associated(local, state%made) .or. associated(refused)) error stop "local pointers"
    call made%free()
    call kept%free()
  end subroutine

  subroutine point_any_rank(block, array)
    type(hf_block), intent(in) :: block
    real(real64), pointer, intent(out) :: array(..)
    select rank (array)
    rank (1)
      call block%pointer(array)
    rank (2)
      call block%pointer(array)
    end select
  end subroutine
end program
