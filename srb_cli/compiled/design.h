/* A block's design matrix, and the way through its rows: a tile at a time. */
#ifndef SRB_DESIGN_H
#define SRB_DESIGN_H

#include "arrays.h"

/* The rows that are worked on at once, so that they stay in the processor's nearest caches. */
enum { TILE = 256 };

typedef struct Term {
    const void *codes;
    const double *values;
    /* Its cells, the first one's place among those of all terms, and the bytes of a code. */
    Size size, start, code_bytes;
    /* The term that a sweep sees in its place, and for how many of that one's cells on end each of its own holds. */
    const struct Term *joint;
    Size run;
} Term;

typedef struct {
    const double *numbers;
    /* The terms as a sweep sees them, and as they were given. They differ once some are joined. */
    Term *terms, *given;
    Size rows, columns, stride, count, given_count, cells, pair_cells;
    /* The current tile's codes, TILE apart, and a tile of ones. */
    uint32_t *codes;
    double *ones;
    int intercept, faulty;
} Design;

static inline Design design_of(Loan **loans, PyObject *fields) {
    Design x = {0};
    PyObject *numbers, *terms;
    if (!PyArg_ParseTuple(fields, "pOO!", &x.intercept, &numbers, &PyList_Type, &terms)) return x;
    Py_buffer *view = borrow(loans, numbers, "d", STRIDED);
    if (!require(view && view->ndim == 2, "the numbers are no matrix")) return x;
    x.numbers = view->buf, x.columns = view->shape[0], x.rows = view->shape[1], x.stride = view->strides[0] / 8;
    require(view->strides[1] == 8 || !x.columns || x.rows < 2, "a column's numbers do not lie side by side");
    x.count = x.given_count = PyList_Size(terms);
    x.terms = x.given = allocate(loans, x.count * sizeof(Term));
    x.codes = allocate(loans, x.count * TILE * sizeof(uint32_t));
    if (!(x.ones = allocate(loans, TILE * sizeof(double)))) return x;
    for (Size row = 0; row < TILE && row < x.rows; row++) x.ones[row] = 1;
    for (Term *term = x.terms; term < x.terms + x.count && !PyErr_Occurred(); term++) {
        PyObject *codes, *values;
        if (!PyArg_ParseTuple(PyList_GetItem(terms, term - x.terms), "OnO", &codes, &term->size, &values)) break;
        view = borrow(loans, codes, "BHILQilq", READ);
        if (!require(view && view->len == x.rows * view->itemsize, "a term lacks a code for each row")) break;
        require(0 <= term->size && term->size <= INT32_MAX, "a term has too many cells");
        term->codes = view->buf, term->code_bytes = view->itemsize, term->start = x.cells, term->joint = term;
        term->values = doubles_or_none(loans, values, x.rows, READ);
        x.pair_cells += (x.cells + 1) * term->size;
        x.cells += term->size;
    }
    return x;
}

static inline PyObject *finish(Design *x, Loan *loans) {
    require(!x->faulty, "a code is out of range");
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}

#define WIDEN(type) { \
    type largest = 0; \
    const type *from = (const type *)term->codes + first; \
    for (Size row = 0; row < rows; row++) \
        to[row] = to[row] * earlier + from[row], largest = from[row] > largest ? from[row] : largest; \
    x->faulty |= largest >= (uint64_t)term->size; \
}

#define EACH_GIVEN(term) for (Term *term = x->given; term < x->given + x->given_count; term++)
#define CODES(term) (x->codes + ((term) - x->terms) * TILE)

/* The rows of the tile that starts at `first`, whose codes are then ready. 0 at the end, and at a fault. */
CLONED Size open_tile(Design *x, Size first) {
    Size rows = x->rows - first < TILE ? x->rows - first : TILE;
    if (rows > 0) EACH_GIVEN(term) {
        uint32_t *restrict to = CODES(term->joint);
        const uint32_t earlier = term > x->given && term[-1].joint == term->joint ? term->size : 0;
        if (term->code_bytes == 1) WIDEN(uint8_t)
        else if (term->code_bytes == 2) WIDEN(uint16_t)
        else if (term->code_bytes == 4) WIDEN(uint32_t)
        else WIDEN(uint64_t)
    }
    return rows <= 0 || x->faulty ? 0 : rows;
}

#define EACH_TILE for (Size first = 0, rows; (rows = open_tile(x, first)); first += TILE)
#define EACH_ROW for (Size row = 0; row < rows; row++)
#define COLUMN(column) (x->numbers + (column) * x->stride + first)
#define VALUES(term) ((term)->values ? (term)->values + first : x->ones)
#define EACH_TERM(term, from) for (const Term *term = from; term < x->terms + x->count; term++)

/* Runs a statement for each row + k, with its codes in one[k] and other[k]. They are read ahead of the additions, as
 * a processor may make each read wait until it knows where all earlier writes go. */
#define EACH_ROW_BY_FOURS(statement, ones, others) do { \
    Size row = 0, one[4], other[4] __attribute__((unused)); \
    for (; row + 4 <= rows; row += 4) { \
        for (int k = 0; k < 4; k++) one[k] = (ones)[row + k], other[k] = (others)[row + k]; \
        for (int k = 0; k < 4; k++) { statement; } \
    } \
    for (const int k = 0; row < rows; row++) { one[k] = (ones)[row], other[k] = (others)[row]; statement; } \
} while (0)

/* Two plain factors share a loop, as an addition to a cell waits for the one before it. */
INLINE int starts_plain_pair(Design *x, const Term *term) {
    return !term->values && term + 1 < x->terms + x->count && !term[1].values;
}

/* Ones stand in before the first column, as an intercept, and beyond the last. */
INLINE const double *column_or_ones(Design *x, Size first, Size column) {
    return column < 0 || column >= x->columns ? x->ones : COLUMN(column);
}

/* The columns in four places, where a 1 comes before the numbers. */
INLINE void four_columns(Design *x, Size first, Size place, const double *four[LANES]) {
    for (Size lane = 0; lane < LANES; lane++) four[lane] = column_or_ones(x, first, place - 1 + lane);
}

#define OPEN(format, ...) \
    PyObject *fields; \
    Loan *loans = NULL; \
    if (!PyArg_ParseTuple(arguments, "O!" format, &PyTuple_Type, &fields, __VA_ARGS__)) return NULL; \
    Design x = design_of(&loans, fields); \
    __attribute__((unused)) Size dense = x.intercept + x.columns
#define RUN(call) UNLOCKED(call) return finish(&x, loans)

#endif
