! What headfirst.F90 needs for pointers to the type ELEMENT.

#define NDIM 1
#define COLONS :
#include "ranked.inc"

#define NDIM 2
#define COLONS :, :
#include "ranked.inc"

#define NDIM 3
#define COLONS :, :, :
#include "ranked.inc"

#define NDIM 4
#define COLONS :, :, :, :
#include "ranked.inc"

#define NDIM 5
#define COLONS :, :, :, :, :
#include "ranked.inc"

#define NDIM 6
#define COLONS :, :, :, :, :, :
#include "ranked.inc"

#define NDIM 7
#define COLONS :, :, :, :, :, :, :
#include "ranked.inc"

#undef SUFFIX
#undef ELEMENT
#undef DTYPE
