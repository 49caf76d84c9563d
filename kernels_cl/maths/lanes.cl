/* The types that let one kernel serve a CPU and a GPU.
 *
 * A `real` holds one number for each of LANES independent searches: a SIMD vector on a CPU, a
 * scalar on a GPU. Comparing reals gives a `mask`, and `mask ? a : b` picks lane by lane.
 * The host defines DOUBLE, LANES, STRIDE, GROUP, POCL_CPU and RUNS_BLOCKS.
 */

#pragma OPENCL FP_CONTRACT ON

#define INLINE static inline __attribute__((always_inline))
#if POCL_CPU
#define KEPT_APART __attribute__((noinline, unused))
#else
#define KEPT_APART inline __attribute__((always_inline))
#endif
#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define RARELY(condition) __builtin_expect(!!(condition), 0)

#if DOUBLE
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
#define SCALAR double
#define SIGNED long
#define UNSIGNED ulong
#define K(literal) literal
#define BY_PRECISION(single, twice) twice
#define WIDTH 64
#define MANTISSA 52
#define WHOLE_NUMBERS 0x1p52 /* from here on, a number's last place is 1 */
#define EPSILON 0x1p-52
#define SMALLEST 0x1p-1022
#define LARGEST 0x1.fffffffffffffp1023
#else
#define SCALAR float
#define SIGNED int
#define UNSIGNED uint
#define K(literal) literal##f
#define BY_PRECISION(single, twice) single
#define WIDTH 32
#define MANTISSA 23
#define WHOLE_NUMBERS 0x1p23f
#define EPSILON 0x1p-23f
#define SMALLEST 0x1p-126f
#define LARGEST 0x1.fffffep127f
#endif

typedef SCALAR scalar;
typedef UNSIGNED word;

#if LANES == 1
#define VECTOR_OF(type) type
typedef int mask;
#define EVERY_LANE 1
#else
#if LANES <= 16
#define VECTOR_OF(type) JOIN(type, LANES)
#else /* beyond OpenCL's vectors, but not clang's */
#define VECTOR_OF(type) type __attribute__((ext_vector_type(LANES)))
#endif
typedef VECTOR_OF(SIGNED) mask;
#define EVERY_LANE ((mask)(-1))
#endif
#define NO_LANE ((mask)(0))

typedef VECTOR_OF(SCALAR) real;
typedef VECTOR_OF(UNSIGNED) bits;
typedef real __attribute__((aligned(sizeof(scalar)))) unaligned;
#if LANES <= 16
#define as_real JOIN(as_, VECTOR_OF(SCALAR))
#define as_bits JOIN(as_, VECTOR_OF(UNSIGNED))
#define as_mask JOIN(as_, VECTOR_OF(SIGNED))
#else
#define as_real(x) __builtin_astype(x, real)
#define as_bits(x) __builtin_astype(x, bits)
#define as_mask(x) __builtin_astype(x, mask)
#endif

#define ZERO ((real)(0))
#define ONE ((real)(1))
#define INF ((real)((scalar)INFINITY))
#define NOT_A_NUMBER ((real)((scalar)NAN))
#define SIGN_BIT ((word)1 << (WIDTH - 1))

typedef union {
    real all;
    bits all_bits;
    scalar lane[LANES];
    word lane_bits[LANES];
} Lanes;

#define EACH_LANE(l) _Pragma("unroll") for (int l = 0; l < LANES; l++)

/* PoCL leaves most built-ins as function calls; clang's own become single instructions. */
#if POCL_CPU && __clang_major__ >= 14
#define CLANG_BUILTINS 1
#else
#define CLANG_BUILTINS 0
#endif

/* Every call of a built-in on reals goes through these. PoCL's routines for vectors of more than 32
 * bytes abort the process on some CPUs and are wrong for subnormal numbers on others, so it is
 * handed pieces. */
#if POCL_CPU && LANES * WIDTH > 256
typedef union {
    real all;
    BY_PRECISION(float8, double4) piece[LANES * WIDTH / 256];
} Pieces;
#define IN_PIECES(x, y, call)                                                                   \
    ({                                                                                          \
        Pieces a_ = {x}, b_ = {y};                                                              \
        _Pragma("unroll") for (int i_ = 0; i_ < LANES * WIDTH / 256; i_++) a_.piece[i_] = call; \
        a_.all;                                                                                 \
    })
#define BUILT_IN(name, x) IN_PIECES(x, ZERO, name(a_.piece[i_]))
#define BUILT_IN_2(name, x, y) IN_PIECES(x, y, name(a_.piece[i_], b_.piece[i_]))
#else
#define BUILT_IN(name, x) name(x)
#define BUILT_IN_2(name, x, y) name(x, y)
#endif

/* The host may keep PoCL from reading its 18,000 lines of declarations, which takes a third of a
 * small build. These are the ones that we use. */
#if OWN_DECLARATIONS
#define DECLARED __attribute__((overloadable, const))
#ifdef IN_PIECES
typedef BY_PRECISION(float8, double4) Piece;
#else
typedef real Piece;
#endif
Piece DECLARED sin(Piece), DECLARED cos(Piece), DECLARED exp2(Piece);
Piece DECLARED cbrt(Piece), DECLARED tgamma(Piece);
Piece DECLARED pow(Piece, Piece), DECLARED fmod(Piece, Piece);
scalar DECLARED pow(scalar, scalar);
real DECLARED fma(real, real, real);
uint DECLARED min(uint, uint);
size_t DECLARED get_global_id(uint), DECLARED get_local_id(uint);
size_t DECLARED get_group_id(uint), DECLARED get_local_size(uint);
void __attribute__((overloadable, convergent)) barrier(uint);
#endif

INLINE bool any_lane(mask chosen) {
#if LANES == 1
    return chosen;
#elif CLANG_BUILTINS
    return __builtin_reduce_or(chosen < 0) != 0;
#else
    return any(chosen);
#endif
}

#if CLANG_BUILTINS
#define leading_zeros __builtin_clz
#else
#define leading_zeros clz
#endif

INLINE mask lanes_if(bool condition) { return condition ? EVERY_LANE : NO_LANE; }

INLINE mask top_bit_set(bits value) {
#if LANES == 1
    return value >= SIGN_BIT;
#else
    return as_mask(value) < 0;
#endif
}

INLINE scalar first_lane(real x) {
    const Lanes each = {x};
    return each.lane[0];
}

/* A whole number that is the same in every lane, held in a real's bits. */
INLINE real holding(uint count) { return as_real((bits)((word)count)); }
INLINE uint count_in(real shared) {
    const Lanes each = {shared};
    return (uint)each.lane_bits[0];
}

INLINE real one_if(mask chosen) { return chosen ? ONE : ZERO; }

/* These two give b when either number is NaN. */
INLINE real lesser(real a, real b) { return a < b ? a : b; }
INLINE real greater(real a, real b) { return a > b ? a : b; }

/* NaN becomes `low`, so that no arithmetic accident can leave the box. */
INLINE real clip(real x, real low, real high) { return lesser(greater(x, low), high); }

INLINE real magnitude(real x) { return as_real(as_bits(x) & ~SIGN_BIT); }

/* table[index * stride], with each lane's own whole-numbered index. */
INLINE real gather(__global const scalar *table, real index, int stride) {
    Lanes at, found;
    at.all_bits = as_bits(index + WHOLE_NUMBERS) - as_bits((real)(WHOLE_NUMBERS));
    EACH_LANE(l) found.lane[l] = table[at.lane_bits[l] * stride];
    return found.all;
}
