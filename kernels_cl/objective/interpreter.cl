/* Evaluates any objective from a list of instructions, so that a new one needs no build.
 * clsolvers/compiler/emit/bytecode.py writes the list, and defines the operations' numbers.
 */

#define INTERPRETED 1

#include "generated.cl"

/* The table's first entries. Entry 0 holds a zero. */
#define MAIN_ENTRY table[1]
#define HAS_GRADIENT(table) (table)[2]
#define KEPT_ROWS(table) (table)[3]

/* An instruction works on `count` elements. Element i of an operand is at offset + the content of
 * an index register + i * step. A negative count is a multiple of the present block's length.
 * A count of 0 is the common case of one element, a quick operation and no register.
 * Instructions that steer take plain numbers from the same fields. */
typedef struct {
    int offset, index, step;
} Operand;

typedef struct {
    int operation, count;
    Operand to, a, b, c;
} Instruction;

#define real_log shared_log
#define real_sin shared_sin
#define real_cos shared_cos
#define real_tan(x) divided(shared_sin(x), shared_cos(x))
#if DOUBLE
#define sin_of_multiple(x, factor, turns) shared_sin(x *factor)
#define cos_of_multiple(x, factor, turns) shared_cos(x *factor)
#endif

/* Pointers that step are half the instructions that indices would be. */
#define TO (*to_row)
#define A (*a_row)
#define B (*b_row)
#define C (*c_row)
#define ROWS_AT(to, a, b, c) \
    __global real *to_row = &WORK(to), *a_row = &WORK(a), *b_row = &WORK(b), *c_row = &WORK(c)
#define EACH_ELEMENT                                                                         \
    _Pragma("nounroll") for (int i = count; i > 0;                                           \
                             i--, to_row = &AT(to_row, to_step), a_row = &AT(a_row, a_step), \
                             b_row = &AT(b_row, b_step), c_row = &AT(c_row, c_step),         \
                             b_listed += b_step, c_listed += c_step, a_place += a_step)
#define ELEMENTWISE(operation, value) \
    case operation:                   \
        EACH_ELEMENT                  \
            TO = value;               \
        break;
#define ONE_ELEMENT(operation, value) \
    case operation:                   \
        TO = value;                   \
        break;

/* Returns the row that holds the result. */
static __attribute__((noinline)) int interpret(OBJECTIVE_PARAMETERS, int entry, int term) {
    __global const Instruction *first = (__global const Instruction *)(table + entry),
                               *next = first;
    int index[REGISTERS], block = 0;
    index[0] = 0;
    index[1] = term;
    for (;;) {
#pragma nounroll
        for (; !next->count; next++) {
            ROWS_AT(next->to.offset, next->a.offset, next->b.offset, next->c.offset);
            switch (next->operation) { EACH_QUICK_OPERATION(ONE_ELEMENT) }
        }
        __global const Instruction *now = next++;
        const int count = now->count > 0 ? now->count : -now->count * block;
        const int to = now->to.offset + index[now->to.index],
                  a = now->a.offset + index[now->a.index], b = now->b.offset + index[now->b.index],
                  c = now->c.offset + index[now->c.index];
        const long to_step = now->to.step, a_step = now->a.step, b_step = now->b.step,
                   c_step = now->c.step;
        ROWS_AT(to, a, b, c);
        __global const int *b_listed = table + b, *c_listed = table + c;
        long a_place = a;
        switch (now->operation) {
            EACH_QUICK_OPERATION(ELEMENTWISE)
            ELEMENTWISE(GATHER_DATA, DATA(a_place + *b_listed))
            ELEMENTWISE(GATHER_X, X(a_place + *b_listed))
            ELEMENTWISE(GATHER_KEPT, KEPT(a_place + *b_listed))
            ELEMENTWISE(GATHER_WORK, AT(a_row, *b_listed))
            case SCATTER:
                EACH_ELEMENT
                    AT(to_row, *c_listed) = A;
                break;
            case SCATTER_PRODUCTS:
                EACH_ELEMENT
                    AT(to_row, *c_listed) = A * B + AT(to_row, *c_listed);
                break;
            case SCATTER_LISTED_PRODUCTS:
                EACH_ELEMENT
                    AT(to_row, *c_listed) =
                        WORK(b_listed[0]) * WORK(b_listed[1]) + AT(to_row, *c_listed);
                break;
            case SUM_ROWS: {
                real total = WORK(to);
                EACH_ELEMENT
                    total = A + total;
                WORK(to) = total;
                break;
            }
            case DOT_ROWS: {
                real total = WORK(to);
                EACH_ELEMENT
                    total = A * B + total;
                WORK(to) = total;
                break;
            }
            case CARRY_SUM: /* b is the block's first turn, and c the loop's extent */
                CARRY(b + count - 1, c, WORK(to), A);
                break;
            case INDEX:
                index[to] = a * now->a.step + b;
                break;
            case START_BLOCK: /* from turn a, of `to` turns */
                block = to - a < BLOCK ? to - a : BLOCK;
                break;
            case NEXT: /* a is the next turn, and b the loop's extent */
                index[now->a.index] = a;
                if (a < b) next = first + to;
                break;
            case JUMP_IF_NONE:
                if (!any_lane(A != ZERO)) next = first + to;
                break;
            case JUMP:
                next = first + to;
                break;
            case RETURN:
                return to;
            default:
                EACH_ELEMENT
                    switch (now->operation) {
                        EACH_SLOW_OPERATION(ONE_ELEMENT)
                        ONE_ELEMENT(LOOK_UP, look_up(data + (b_listed - table), c, A))
                        ONE_ELEMENT(PICK, pick(b_row, c, A))
                    }
        }
    }
}

#undef TO
#undef A
#undef B
#undef C

#if INCREMENTAL
#define REDUCTIONS 4
#define RENEWAL_PERIOD table[4]
#define EACH_REDUCTION(DO) \
    REPEAT(r, table[5]) {  \
        DO(r)              \
    }
#define TERM(r) WORK(interpret(OBJECTIVE_ARGUMENTS, table[6 + 6 * (r)], k))
#define KIND(r) table[7 + 6 * (r)]
#define TERMS(r) table[8 + 6 * (r)]
#define CACHE(r) table[9 + 6 * (r)]
#define PENDING(r) table[10 + 6 * (r)]
#define TOUCHES(r) table[11 + 6 * (r)]

INLINE real finish(OBJECTIVE_PARAMETERS, const real *totals) {
    REPEAT(r, table[5]) WORK(r) = totals[r];
    return WORK(interpret(OBJECTIVE_ARGUMENTS, MAIN_ENTRY, 0));
}

#include "incremental.cl"
#else
INLINE real objective(OBJECTIVE_PARAMETERS) {
    return WORK(interpret(OBJECTIVE_ARGUMENTS, MAIN_ENTRY, 0));
}
#endif
