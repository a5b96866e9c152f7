! Sends every type and every form of section through a pipe, and checks what arrives. With an
! argument, it makes that mistake instead.
program pipes
  use, intrinsic :: iso_fortran_env
  use headfirst
  implicit none
  type, bind(c) :: cell
    real(real64) :: x
    integer(int32) :: y
  end type
  type :: particle
    character(3) :: tag
    logical :: alive
    type(cell) :: place
  end type
  type(hf_client) :: client, other
  type(hf_pipe) :: near, far
  character(200) :: message
  character(20) :: mistake
  integer :: stat, i

  call client%connect()
  call other%connect()
  call client%pipe("pipe", near, size=16 * 2**20)
  call other%pipe("pipe", far)
  call get_command_argument(1, mistake)
  if (mistake == "send") call near%send_derived("abc")
  if (mistake == "receive") call far%receive_derived(message(:3), timeout=0)
  call every_kind()
  call texts()
  call derived_types()
  call components()
  call sections()
  call empty_arrays()
  call refusals()
  call larger_than_the_stack()
  print "(a)", "everything arrives"

contains

  subroutine expect(truth, what)
    logical, intent(in) :: truth
    character(*), intent(in) :: what
    if (.not. truth) error stop what
  end subroutine

  subroutine expect_bytes(count, what)
    integer, intent(in) :: count
    character(*), intent(in) :: what
    integer :: bytes
    call far%peek(bytes, timeout=0)
    call expect(bytes == count, "the size of " // what)
  end subroutine

! Sends a reversed section and a scalar, and receives them in other places.
#define CHECK(declared, a, b, same) block; declared :: v(6); v = a; v(1) = b; \
  call near%send(v(3:1:-2)); call near%send(v(1)); call expect_bytes(storage_size(v) / 4, "v"); \
  call far%receive(v(1:5:4)); call far%receive(v(2)); \
  if (.not. all(v same [v(6), v(5), v(6), v(6), v(5), v(6)])) error stop "the places"; \
  if (v(5) same v(6)) error stop "the values"; end block

  subroutine every_kind()
    integer, parameter :: WIDEST = maxval(integer_kinds), LONGEST = maxval(real_kinds)
    integer, parameter :: EXTENDED = selected_real_kind(18), UCS4 = selected_char_kind("ISO_10646")
    CHECK(integer(int8), 1, 2, ==)
    CHECK(integer(int16), 1, 2, ==)
    CHECK(integer(int32), 1, 2, ==)
    CHECK(integer(int64), 1, 2, ==)
    CHECK(integer(WIDEST), 1, huge(v), ==)
    CHECK(logical(int8), .false., .true., .eqv.)
    CHECK(logical(int16), .false., .true., .eqv.)
    CHECK(logical(int32), .false., .true., .eqv.)
    CHECK(logical(int64), .false., .true., .eqv.)
    CHECK(logical(WIDEST), .false., .true., .eqv.)
    CHECK(real(real32), 1, 2, ==)
    CHECK(real(real64), 1, 2, ==)
    CHECK(real(EXTENDED), 1, 2, ==)
    CHECK(real(LONGEST), 1, 2, ==)
    CHECK(complex(real32), 1, (1, 2), ==)
    CHECK(complex(real64), 1, (1, 2), ==)
    CHECK(complex(EXTENDED), 1, (1, 2), ==)
    CHECK(complex(LONGEST), 1, (1, 2), ==)
    CHECK(character(5), "first", "firsT", ==)
    CHECK(character(5, UCS4), UCS4_"first", UCS4_"firsT", ==)
  end subroutine

  subroutine expect_text(text)
    character(*), intent(in) :: text
    character(len(text)) :: received
    call far%receive(received, timeout=0)
    call expect(received == text, text)
  end subroutine

  subroutine pass_on_texts(words)
    character(*), intent(in) :: words(:)
    call near%send(words(3:1:-2))
  end subroutine

  subroutine texts()
    character(8) :: line
    character(:), allocatable :: grown, words(:)
    line = "abcdef"
    grown = "grown"
    words = ["one", "two", "six"]
    call near%send("done"); call expect_text("done")
    call near%send(""); call expect_text("")
    call near%send(line); call expect_text("abcdef  ")
    call near%send(line(:3)); call expect_text("abc")
    call near%send(line(2:3)); call expect_text("bc")
    call near%send(trim(line) // "!"); call expect_text("abcdef!")
    call near%send(grown); call expect_text("grown")
    call near%send(words); call expect_text("onetwosix")
    call near%send([line(:2), line(3:4)]); call expect_text("abcd")
    call pass_on_texts(words); call expect_text("sixone")
    call near%send("XY"); call far%receive(line(2:3))
    call expect(line == "aXYdef", "a substring")
  end subroutine

  subroutine derived_types()
    type(cell) :: cells(4), one
    type(particle) :: sent(2, 3), received(3)
    cells = [(cell(i, -i), i = 1, 4)]
    call near%send_derived(cells(4:1:-2))
    call expect_bytes(2 * storage_size(one) / 8, "two cells")
    call far%receive_derived(cells(1:2))
    call expect(all(cells%x == [4, 2, 3, 4] .and. cells%y == -cells%x), "cells")
    call near%send_derived(array=cell(7, 8), timeout=60, stat=stat, errmsg=message)
    call far%receive_derived(array=one, timeout=60, stat=stat, errmsg=message)
    call expect(stat == HF_OK .and. one%x == 7 .and. one%y == 8, "one cell")
    sent = reshape([(particle(repeat(achar(96 + i), 3), i > 2, cell(i, i)), i = 1, 6)], [2, 3])
    call near%send_derived(sent(2, :))
    call far%receive_derived(received(3:1:-1))
    call expect(all(received%tag == ["fff", "ddd", "bbb"] .and. received%place%y == [6, 4, 2] &
                    .and. (received%alive .eqv. [.true., .true., .false.])), "particles")
  end subroutine

  subroutine components()
    type(particle), target :: swarm(3)
    type(cell) :: cells(3)
    integer(int32), pointer :: ys(:)
    swarm = [(particle(repeat(achar(96 + i), 3), .true., cell(i, -i)), i = 1, 3)]
    call near%send(swarm%tag); call expect_text("aaabbbccc")
    call near%send(swarm%place%y); call far%receive(swarm(3:1:-1)%place%y)
    call near%send_derived(swarm%place); call far%receive_derived(cells)
    call expect(all(cells%x == [1, 2, 3] .and. cells%y == [-3, -2, -1]), "components")
    ys => swarm%place%y
    call pass_on_pointer(ys)
    call far%receive(cells(3:1:-1)%y)
    call expect(all(cells%x == [1, 2, 3] .and. cells%y == [-1, -2, -3]), "a pointer to components")
  end subroutine

  subroutine pass_on_pointer(array)
    integer(int32), pointer, intent(in) :: array(:)
    call near%send(array)
  end subroutine

  subroutine pass_on(array, status)
    integer, intent(in) :: array(..)
    integer, intent(out), optional :: status
    call near%send(array, stat=status, errmsg=message)
  end subroutine

  subroutine sections()
    integer :: cube(4, 5, 6), copy(4, 5, 6), wanted(4, 5, 6), flat(120)
    integer :: deep(2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 3)
    cube = reshape([(i, i = 1, 120)], shape(cube))
    copy = 0
    wanted = 0
    wanted(2:3, 5:1:-2, ::5) = cube(4:1:-3, 2:4, 6:5:-1)
    call pass_on(cube(4:1:-3, 2:4, 6:5:-1))
    call far%receive(copy(2:3, 5:1:-2, ::5))
    call expect(all(copy == wanted), "a section of rank 3")
    call near%send(transpose(cube(:, :, 1))); call far%receive(flat(:20))
    call expect(all(flat(:20) == [transpose(cube(:, :, 1))]), "a transpose")
    call near%send(cube([3, 1], 1, 1)); call far%receive(flat(:2))
    call expect(all(flat(:2) == [3, 1]), "a vector subscript")
    deep = reshape([(i, i = 1, 6)], shape(deep))
    call near%send(deep(2:, :, :, :, :, :, :, :, :, :, :, :, :, :, :)); call far%receive(flat(:3))
    call expect(all(flat(:3) == [2, 4, 6]), "a section of rank 15")
  end subroutine

  subroutine empty_arrays()
    integer :: grid(3, 4), one
    type(cell) :: cells(2)
    character(0) :: blanks(3)
    grid = 0
    one = 1 + command_argument_count()  ! The compiler must not know that the sections are empty.
    call near%send(grid(:, 2:one)); call far%receive(grid(2, 3:one))
    call near%send(grid(2, 3:one)); call far%receive(grid(3:one, 3:one))
    call near%send(grid(3:one, :)); call far%receive(blanks(::2))
    call near%send_derived(cells(2:one)); call expect_bytes(0, "no cells")
    call far%receive_derived(cells(2:one))
  end subroutine

  subroutine send_assumed_size(array)
    integer, intent(in) :: array(2, *)
    call pass_on(array, stat)
  end subroutine

  subroutine refusals()
    character(2) :: pairs(3)
    pairs = ["ab", "cd", "ef"]
    call near%send("odd")
    message = repeat("?", len(message))
    call far%receive(pairs(::2), stat=stat, errmsg=message)
    call expect(stat == HF_ERR_INVALID .and. all(pairs == ["ab", "cd", "ef"]), "another size")
    call expect(index(message, "3 bytes and not 4") > 0 .and. scan(message, "?") == 0, message)
    call expect_text("odd")
    call send_assumed_size([1, 2])
    call expect(stat == HF_ERR_INVALID .and. index(message, "size is assumed") > 0, message)
  end subroutine

  ! Each of these faces has 11 MB.
  subroutine larger_than_the_stack()
    real(real64), allocatable :: grid(:, :, :)
    type(cell), allocatable :: cells(:, :)
    allocate (grid(2, 1200, 1200), source=1d0)
    grid(1, 1, 2) = 5
    call near%send(grid(1, :, :)); call far%receive(grid(2, 1200:1:-1, :))
    call expect(grid(2, 1200, 2) == 5 .and. count(grid == 5) == 2, "a face")
    allocate (cells(2, 700000), source=cell(1, 1))
    cells(1, 700000)%y = 5
    call near%send_derived(cells(1, :)); call far%receive_derived(cells(2, :))
    call expect(cells(2, 700000)%y == 5 .and. count(cells%y == 5) == 2, "a face of cells")
  end subroutine
end program
