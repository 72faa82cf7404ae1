/* Products with a block's design matrix, each in one sweep over its rows. linalg/sweeps.py calls them. */
#include "arrays.h"

/* The rows that are worked on at once, so that they stay in the processor's nearest caches. */
enum { TILE = 256 };

typedef struct {
    const void *codes;
    const double *values;
    /* Its cells, the first one's place among those of all terms, and the bytes of a code. */
    Size size, start, code_bytes;
} Term;

typedef struct {
    const double *numbers;
    Term *terms;
    Size rows, columns, stride, count, cells, pair_cells;
    /* The current tile's codes, TILE apart, and a tile of ones. */
    uint32_t *codes;
    double *ones;
    int intercept, faulty;
} Design;

static Design design_of(Loan **loans, PyObject *fields) {
    Design x = {0};
    PyObject *numbers, *terms;
    if (!PyArg_ParseTuple(fields, "pOO!", &x.intercept, &numbers, &PyList_Type, &terms)) return x;
    Py_buffer *view = borrow(loans, numbers, "d", STRIDED);
    if (!require(view && view->ndim == 2, "the numbers are no matrix")) return x;
    x.numbers = view->buf, x.columns = view->shape[0], x.rows = view->shape[1], x.stride = view->strides[0] / 8;
    require(view->strides[1] == 8 || !x.columns || x.rows < 2, "a column's numbers do not lie side by side");
    x.count = PyList_Size(terms);
    x.terms = allocate(loans, x.count * sizeof(Term));
    x.codes = allocate(loans, x.count * TILE * sizeof(uint32_t));
    if (!(x.ones = allocate(loans, TILE * sizeof(double)))) return x;
    for (Size row = 0; row < TILE && row < x.rows; row++) x.ones[row] = 1;
    for (Term *term = x.terms; term < x.terms + x.count && !PyErr_Occurred(); term++) {
        PyObject *codes, *values;
        if (!PyArg_ParseTuple(PyList_GetItem(terms, term - x.terms), "OnO", &codes, &term->size, &values)) break;
        view = borrow(loans, codes, "BHILQilq", READ);
        if (!require(view && view->len == x.rows * view->itemsize, "a term lacks a code for each row")) break;
        require(0 <= term->size && term->size <= INT32_MAX, "a term has too many cells");
        term->codes = view->buf, term->code_bytes = view->itemsize, term->start = x.cells;
        term->values = doubles_or_none(loans, values, x.rows, READ);
        x.pair_cells += (x.cells + 1) * term->size;
        x.cells += term->size;
    }
    return x;
}

static PyObject *finish(Design *x, Loan *loans) {
    require(!x->faulty, "a code is out of range");
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}

#define WIDEN(type) { \
    type largest = 0; \
    const type *from = (const type *)term->codes + first; \
    for (Size row = 0; row < rows; row++) to[row] = from[row], largest = from[row] > largest ? from[row] : largest; \
    x->faulty |= largest >= (uint64_t)term->size; \
}

/* The rows of the tile that starts at `first`, whose codes are then ready. 0 at the end, and at a fault. */
INLINE Size open_tile(Design *x, Size first) {
    Size rows = x->rows - first < TILE ? x->rows - first : TILE;
    for (Term *term = x->terms; term < x->terms + x->count && rows > 0; term++) {
        uint32_t *restrict to = x->codes + (term - x->terms) * TILE;
        if (term->code_bytes == 1) WIDEN(uint8_t)
        else if (term->code_bytes == 2) WIDEN(uint16_t)
        else if (term->code_bytes == 4) WIDEN(uint32_t)
        else WIDEN(uint64_t)
    }
    return x->faulty || rows < 0 ? 0 : rows;
}

#define EACH_TILE for (Size first = 0, rows; (rows = open_tile(x, first)); first += TILE)
#define EACH_ROW for (Size row = 0; row < rows; row++)
#define COLUMN(column) (x->numbers + (column) * x->stride + first)
#define CODES(term) (x->codes + ((term) - x->terms) * TILE)
#define VALUES(term) ((term)->values ? (term)->values + first : x->ones)
#define EACH_TERM(term, from) for (const Term *term = from; term < x->terms + x->count; term++)
/* Runs a statement for each row + k, with its codes in one[k] and other[k]. They are read ahead of the additions, as
 * a processor may make each read wait until it knows where all earlier writes go. */
#define EACH_ROW_BY_FOURS(statement, ones, others) do { \
    Size row = 0, one[4], other[4]; \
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

/* A record has a 1, the numbers, a place for a vector, and then padding. */
INLINE Size record_size(Design *x) { return (x->columns + 2 + LANES - 1) / LANES * LANES; }

/* The columns in four places of a record. Ones stand in for all that is not a number. */
INLINE void four_columns(Design *x, Size first, Size place, const double *four[LANES]) {
    for (Size lane = 0, column = place - 1; lane < LANES; lane++, column++)
        four[lane] = column < 0 || column >= x->columns ? x->ones : COLUMN(column);
}

INLINE void tile_times(Design *x, Size first, Size rows, const double *coefficients, double *restrict out) {
    const double *slopes = coefficients + x->intercept, constant = x->intercept ? coefficients[0] : 0;
    Size column = 0;
    EACH_ROW out[row] = constant;
    /* Four columns at a time keep more reads from memory under way. */
    for (; column + 4 <= x->columns; column += 4) {
        const double *a = COLUMN(column), *b = a + x->stride, *c = b + x->stride, *d = c + x->stride;
        const double *by = slopes + column;
        EACH_ROW out[row] += (by[0] * a[row] + by[1] * b[row]) + (by[2] * c[row] + by[3] * d[row]);
    }
    for (; column < x->columns; column++) EACH_ROW out[row] += slopes[column] * COLUMN(column)[row];
    EACH_TERM(term, x->terms) {
        const double *effects = slopes + x->columns + term->start, *next = effects + term->size;
        const uint32_t *codes = CODES(term);
        if (starts_plain_pair(x, term)) {
            EACH_ROW out[row] += effects[codes[row]] + next[codes[TILE + row]];
            term++;
        } else EACH_ROW out[row] += effects[codes[row]] * VALUES(term)[row];
    }
}

INLINE void add_tile_transposed(Design *x, Size first, Size rows, const double *restrict vector, double *result) {
    for (Size place = !x->intercept; place <= x->columns; place += LANES) {
        const double *four[LANES];
        Lanes sums[LANES] = {{0}, {0}, {0}, {0}};
        Size row = 0;
        four_columns(x, first, place, four);
        for (; row + LANES <= rows; row += LANES)
            for (int lane = 0; lane < LANES; lane++) {
                sums[lane] += AT(vector + row) * AT(four[lane] + row);
                __builtin_prefetch(four[lane] + row + TILE, 0, 2);
            }
        double totals[LANES] = {TOTAL(sums[0]), TOTAL(sums[1]), TOTAL(sums[2]), TOTAL(sums[3])};
        for (int lane = 0; lane < LANES && place + lane <= x->columns; lane++) {
            for (Size last = row; last < rows; last++) totals[lane] += vector[last] * four[lane][last];
            result[place + lane - !x->intercept] += totals[lane];
        }
    }
    EACH_TERM(term, x->terms) {
        double *cells = result + x->intercept + x->columns + term->start, *next = cells + term->size;
        const uint32_t *codes = CODES(term);
        if (starts_plain_pair(x, term)) {
            EACH_ROW_BY_FOURS(cells[one[k]] += vector[row + k]; next[other[k]] += vector[row + k], codes, codes + TILE);
            term++;
        } else EACH_ROW cells[codes[row]] += vector[row] * VALUES(term)[row];
    }
}

SWEEP sweep_times(Design *x, const double *coefficients, double *result) {
    EACH_TILE tile_times(x, first, rows, coefficients, result + first);
}

SWEEP sweep_transposed(Design *x, const double *vector, double *result) {
    EACH_TILE add_tile_transposed(x, first, rows, vector + first, result);
}

/* To within 2 units in the last place, in a form that the compiler can do for several rows at once. */
INLINE double exponential(double power) {
    power = power < -708 ? -708 : power > 708 ? 708 : power;
    /* Adding this rounds to a whole number, which then stands in the last bits with the bias of an exponent. */
    const double shift = 0x1.8p52 + 1023, shifted = power * 1.4426950408889634 + shift, twos = shifted - shift;
    const double rest = (power - twos * 0x1.62e42fee00000p-1) - twos * 0x1.a39ef35793c76p-33;
    double series = 1, scale;
#pragma GCC unroll 13
    for (int order = 13; order > 0; order--) series = 1 + series * (rest * (1.0 / order));
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits <<= 52;
    memcpy(&scale, &bits, 8);
    return series * scale;
}

/* X' r (y - mean), where r = w e^(tilt eta) / (1 + damping mean) and the mean is e^eta, or its logistic form. Each
 * tile is fetched from memory once for both of its products. `working` may ask for the rows' IRLS weights. */
SWEEP sweep_score(Design *x, const double *coefficients, const double *response, const double *weights,
                  const double *offset, int logistic, double tilt, double damping, double *result, double *working) {
    EACH_TILE {
        double predictor[TILE], means[TILE], ratios[TILE], scores[TILE];
        tile_times(x, first, rows, coefficients, predictor);
        if (offset) EACH_ROW predictor[row] += offset[first + row];
        EACH_ROW means[row] = exponential(predictor[row]);
        if (logistic) EACH_ROW means[row] /= 1 + means[row];
        memcpy(ratios, weights ? weights + first : x->ones, 8 * rows);
        if (tilt) EACH_ROW ratios[row] *= exponential(tilt * predictor[row]);
        if (damping) EACH_ROW ratios[row] /= 1 + damping * means[row];
        EACH_ROW scores[row] = ratios[row] * (response[first + row] - means[row]);
        if (working) EACH_ROW working[first + row] = ratios[row] * means[row] * (1 - logistic * means[row]);
        add_tile_transposed(x, first, rows, scores, result);
    }
}

/* For each cell, the sum of its rows' weighted records. In `tables`, each term has its diagonal, which is left to the
 * records unless the term has values, and then its table with each later term. */
SWEEP sweep_cell_sums(Design *x, const double *all_weights, const double *vector, double *sums, double *tables) {
    const Size size = record_size(x), extra = x->columns + 1;
    EACH_TILE {
        const double *weights = all_weights + first;
        /* So many cells do not stay in the cache from one tile to the next. */
        EACH_TERM(term, x->terms) if (term->size * size > 1 << 17) EACH_ROW for (Size at = 0; at < size; at += 8)
            __builtin_prefetch(sums + (term->start + CODES(term)[row]) * size + at, 1, 2);
        for (Size place = 0; place < extra + (vector != NULL); place += LANES) {
            const double *four[LANES], *by[LANES] = {weights, weights, weights, weights};
            AlignedLanes records[TILE];
            four_columns(x, first, place, four);
            if (vector && extra < place + LANES) by[extra - place] = vector + first;
            EACH_ROW records[row] = (Lanes){four[0][row] * by[0][row], four[1][row] * by[1][row],
                                            four[2][row] * by[2][row], four[3][row] * by[3][row]};
            EACH_TERM(term, x->terms) {
                double *cells = sums + term->start * size + place, *next = cells + term->size * size;
                const uint32_t *codes = CODES(term);
                if (starts_plain_pair(x, term)) {
                    EACH_ROW_BY_FOURS(AT(cells + one[k] * size) += records[row + k];
                                      AT(next + other[k] * size) += records[row + k], codes, codes + TILE);
                    term++;
                } else EACH_ROW AT(cells + codes[row] * size) += records[row] * VALUES(term)[row];
            }
        }
        double *table = tables;
        if (tables) EACH_TERM(term, x->terms) {
            const double *values = VALUES(term);
            if (term->values) EACH_ROW table[CODES(term)[row]] += weights[row] * values[row] * values[row];
            table += term->size;
            EACH_TERM(second, term + 1) {
                const Size length = second->size;
                if (term->values || second->values)
                    EACH_ROW table[CODES(term)[row] * length + CODES(second)[row]] +=
                        weights[row] * values[row] * VALUES(second)[row];
                else
                    EACH_ROW_BY_FOURS(table[one[k] * length + other[k]] += weights[row + k], CODES(term),
                                      CODES(second));
                table += term->size * length;
            }
        }
    }
}

/* What the coded terms add to x'Mx, from M laid out as `sweep_cell_sums` leaves X'WX. */
SWEEP sweep_cell_forms(Design *x, const double *crosses, const double *tables, double *result) {
    const Size size = record_size(x);
    EACH_TILE {
        double halves[TILE];
        EACH_ROW halves[row] = 0;
        for (Size place = 0; place <= x->columns; place += LANES) {
            const double *four[LANES];
            AlignedLanes sums[TILE];
            four_columns(x, first, place, four);
            EACH_ROW sums[row] = (Lanes){0};
            EACH_TERM(term, x->terms) {
                const double *cells = crosses + term->start * size + place, *next = cells + term->size * size;
                const uint32_t *codes = CODES(term);
                if (starts_plain_pair(x, term)) {
                    EACH_ROW sums[row] += AT(cells + codes[row] * size) + AT(next + codes[TILE + row] * size);
                    term++;
                } else EACH_ROW sums[row] += AT(cells + codes[row] * size) * VALUES(term)[row];
            }
            const double *flat = (const double *)sums;
            EACH_ROW halves[row] += (flat[4 * row] * four[0][row] + flat[4 * row + 1] * four[1][row])
                                    + (flat[4 * row + 2] * four[2][row] + flat[4 * row + 3] * four[3][row]);
        }
        const double *table = tables;
        EACH_TERM(term, x->terms) {
            const double *values = VALUES(term);
            const uint32_t *codes = CODES(term);
            double own[TILE];
            EACH_ROW own[row] = table[codes[row]] * values[row] / 2;
            table += term->size;
            EACH_TERM(second, term + 1) {
                EACH_ROW own[row] += table[codes[row] * second->size + CODES(second)[row]] * VALUES(second)[row];
                table += term->size * second->size;
            }
            EACH_ROW halves[row] += own[row] * values[row];
        }
        EACH_ROW result[first + row] += 2 * halves[row];
    }
}

/* The last term's codes name the columns of a table, which has a row for each cell of the other terms. */
SWEEP sweep_scatter(Design *x, const double *weights, double *table) {
    const Term *groups = x->terms + x->count - 1;
    EACH_TILE for (const Term *term = x->terms; term < groups; term++) {
        const double *values = VALUES(term);
        double *own = table + term->start * groups->size;
        double *places[TILE];
        EACH_ROW places[row] = own + CODES(term)[row] * groups->size + CODES(groups)[row];
        EACH_ROW __builtin_prefetch(places[row], 1);
        EACH_ROW *places[row] += weights[first + row] * values[row];
    }
}

#define OPEN(format, ...) \
    PyObject *fields; \
    Loan *loans = NULL; \
    if (!PyArg_ParseTuple(arguments, "O!" format, &PyTuple_Type, &fields, __VA_ARGS__)) return NULL; \
    Design x = design_of(&loans, fields); \
    __attribute__((unused)) Size dense = x.intercept + x.columns, size = record_size(&x)
#define RUN(call) UNLOCKED(call) return finish(&x, loans)

PyObject *multiply(PyObject *module, PyObject *arguments) {
    PyObject *coefficients, *out;
    OPEN("OO", &coefficients, &out);
    double *from = doubles(&loans, coefficients, dense + x.cells, READ), *to = doubles(&loans, out, x.rows, WRITE);
    RUN(sweep_times(&x, from, to));
}

PyObject *add_transposed(PyObject *module, PyObject *arguments) {
    PyObject *values, *out;
    OPEN("OO", &values, &out);
    double *from = doubles(&loans, values, x.rows, READ), *to = doubles(&loans, out, dense + x.cells, WRITE);
    RUN(sweep_transposed(&x, from, to));
}

PyObject *add_score(PyObject *module, PyObject *arguments) {
    PyObject *coefficients, *response, *weights, *offset, *out, *working;
    int logistic;
    double tilt, damping;
    OPEN("OOOO(pdd)OO", &coefficients, &response, &weights, &offset, &logistic, &tilt, &damping, &out, &working);
    double *from = doubles(&loans, coefficients, dense + x.cells, READ), *y = doubles(&loans, response, x.rows, READ);
    double *by = doubles_or_none(&loans, weights, x.rows, READ), *plus = doubles_or_none(&loans, offset, x.rows, READ);
    double *to = doubles(&loans, out, dense + x.cells, WRITE), *also = doubles_or_none(&loans, working, x.rows, WRITE);
    RUN(sweep_score(&x, from, y, by, plus, logistic, tilt, damping, to, also));
}

PyObject *add_cell_sums(PyObject *module, PyObject *arguments) {
    PyObject *weights, *vector, *sums, *tables;
    OPEN("OOOO", &weights, &vector, &sums, &tables);
    double *by = doubles(&loans, weights, x.rows, READ), *extra = doubles_or_none(&loans, vector, x.rows, READ);
    double *cells = doubles(&loans, sums, x.cells * size, WRITE);
    double *pairs = doubles_or_none(&loans, tables, x.pair_cells, WRITE);
    RUN(sweep_cell_sums(&x, by, extra, cells, pairs));
}

PyObject *add_cell_forms(PyObject *module, PyObject *arguments) {
    PyObject *middle, *tables, *out;
    OPEN("OOO", &middle, &tables, &out);
    double *cells = doubles(&loans, middle, x.cells * size, READ), *pairs = doubles(&loans, tables, x.pair_cells, READ);
    double *to = doubles(&loans, out, x.rows, WRITE);
    RUN(sweep_cell_forms(&x, cells, pairs, to));
}

PyObject *scatter(PyObject *module, PyObject *arguments) {
    PyObject *weights, *out;
    OPEN("OO", &weights, &out);
    Size groups = require(x.count > 0, "the groups are lacking") ? x.terms[x.count - 1].size : 0;
    double *by = doubles(&loans, weights, x.rows, READ), *to = doubles(&loans, out, (x.cells - groups) * groups, WRITE);
    RUN(sweep_scatter(&x, by, to));
}
