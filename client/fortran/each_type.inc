! Includes typed.inc for each type that a shared array may have. That gives the bindings of one
! derived type if one of the macros *_BINDINGS is defined, and otherwise the procedures.

#define SUFFIX i1
#define ELEMENT integer(c_int8_t)
#define DTYPE HF_INT8
#include "typed.inc"

#define SUFFIX i2
#define ELEMENT integer(c_int16_t)
#define DTYPE HF_INT16
#include "typed.inc"

#define SUFFIX i4
#define ELEMENT integer(c_int32_t)
#define DTYPE HF_INT32
#include "typed.inc"

#define SUFFIX i8
#define ELEMENT integer(c_int64_t)
#define DTYPE HF_INT64
#include "typed.inc"

#define SUFFIX r4
#define ELEMENT real(c_float)
#define DTYPE HF_FLOAT32
#include "typed.inc"

#define SUFFIX r8
#define ELEMENT real(c_double)
#define DTYPE HF_FLOAT64
#include "typed.inc"

#define SUFFIX c4
#define ELEMENT complex(c_float_complex)
#define DTYPE HF_COMPLEX64
#include "typed.inc"

#define SUFFIX c8
#define ELEMENT complex(c_double_complex)
#define DTYPE HF_COMPLEX128
#include "typed.inc"
