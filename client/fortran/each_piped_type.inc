! Includes piped.inc for each intrinsic type and kind. That gives the bindings of hf_pipe if
! PIPE_BINDINGS is defined, and otherwise the procedures.
!
! One procedure for all types would get wrong data from gfortran. As type(*), "abc" has 1 byte and
! line(:3) has all those of line. As class(*), a%second starts at a%first in gfortran 12.

#define SUFFIX i1
#define ELEMENT integer(c_int8_t)
#include "piped.inc"

#define SUFFIX i2
#define ELEMENT integer(c_int16_t)
#include "piped.inc"

#define SUFFIX i4
#define ELEMENT integer(c_int32_t)
#include "piped.inc"

#define SUFFIX i8
#define ELEMENT integer(c_int64_t)
#include "piped.inc"

#define SUFFIX l1
#define ELEMENT logical(int8)
#include "piped.inc"

#define SUFFIX l2
#define ELEMENT logical(int16)
#include "piped.inc"

#define SUFFIX l4
#define ELEMENT logical(int32)
#include "piped.inc"

#define SUFFIX l8
#define ELEMENT logical(int64)
#include "piped.inc"

#define SUFFIX r4
#define ELEMENT real(c_float)
#include "piped.inc"

#define SUFFIX r8
#define ELEMENT real(c_double)
#include "piped.inc"

#define SUFFIX c4
#define ELEMENT complex(c_float_complex)
#include "piped.inc"

#define SUFFIX c8
#define ELEMENT complex(c_double_complex)
#include "piped.inc"

#define SUFFIX text
#define ELEMENT character(*)
#include "piped.inc"

! The kinds that only some compilers and machines have.
#ifdef __GFORTRAN__
#define SUFFIX ucs4
#define ELEMENT character(*, kind=4)
#include "piped.inc"
#endif

#ifdef __GFC_INT_16__
#define SUFFIX i16
#define ELEMENT integer(16)
#include "piped.inc"

#define SUFFIX l16
#define ELEMENT logical(16)
#include "piped.inc"
#endif

#ifdef __GFC_REAL_10__
#define SUFFIX r10
#define ELEMENT real(10)
#include "piped.inc"

#define SUFFIX c10
#define ELEMENT complex(10)
#include "piped.inc"
#endif

#ifdef __GFC_REAL_16__
#define SUFFIX r16
#define ELEMENT real(16)
#include "piped.inc"

#define SUFFIX c16
#define ELEMENT complex(16)
#include "piped.inc"
#endif
