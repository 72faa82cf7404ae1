/* Products with a block's design matrix, each in one sweep over its rows. linalg/sweeps.py calls them. */
#include "design.h"
#include "elementary.h"

enum { MOST_JOINT_CELLS = 2048 };

/* Puts neighbouring plain factors under one code, so that a row costs one look-up or one addition for them all. */
static void join(Loan **loans, Design *x, const Term *apart) {
    if (!(x->terms = allocate(loans, x->count * sizeof(Term)))) return;
    /* With few rows, the joint cells would cost more than the rows do. */
    const Size most = x->rows / 8 < MOST_JOINT_CELLS ? x->rows / 8 : MOST_JOINT_CELLS;
    Term *joint = NULL;
    x->count = 0;
    EACH_GIVEN(term) {
        if (joint && !joint->values && !term->values && term != apart && term - 1 != apart
            && joint->size * term->size <= most) joint->size *= term->size;
        else {
            const Size start = joint ? joint->start + joint->size : 0;
            *(joint = x->terms + x->count++) = (Term){.values = term->values, .size = term->size, .start = start};
        }
        term->joint = joint, term->run = joint->size;
    }
    EACH_GIVEN(term) term->run = term->run ? term->joint->size / term->run : 0;
    x->cells = joint ? joint->start + joint->size : 0;
}

/* Runs a statement for each column as it was `given`, with each `joined` one that it is a part of. */
#define EACH_PART(statement) do { \
    const Size dense = x->intercept + x->columns; \
    for (Size given = 0, joined = 0; given < dense; given++, joined++) statement; \
    EACH_GIVEN(term) { \
        Size joined = dense + term->joint->start; \
        for (const Size end = joined + term->joint->size; joined < end;) \
            for (Size given = dense + term->start; given < dense + term->start + term->size; given++) \
                for (Size step = 0; step < term->run; step++, joined++) statement; \
    } \
} while (0)

static double *joint_zeros(Loan **loans, Design *x) {
    return allocate(loans, (x->intercept + x->columns + x->cells) * sizeof(double));
}

static const double *to_joints(Loan **loans, Design *x, const double *coefficients) {
    double *spread = joint_zeros(loans, x);
    if (spread) EACH_PART(spread[joined] += coefficients[given]);
    return spread;
}

static void add_margins(Design *x, const double *sums, double *result) { EACH_PART(result[given] += sums[joined]); }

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

/* A record has a 1, the numbers, a place for a vector, and then padding. */
INLINE Size record_size(Design *x) { return (x->columns + 2 + LANES - 1) / LANES * LANES; }

/* The columns in four places of a record. Ones stand in for all that is not a number. */
INLINE void four_columns(Design *x, Size first, Size place, const double *four[LANES]) {
    for (Size lane = 0, column = place - 1; lane < LANES; lane++, column++)
        four[lane] = column < 0 || column >= x->columns ? x->ones : COLUMN(column);
}

SWEEP tile_times(Design *x, Size first, Size rows, const double *coefficients, double *restrict out) {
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

SWEEP add_tile_transposed(Design *x, Size first, Size rows, const double *restrict vector, double *result) {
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

static void sweep_times(Design *x, const double *coefficients, double *result) {
    EACH_TILE tile_times(x, first, rows, coefficients, result + first);
}

static void sweep_transposed(Design *x, const double *vector, double *result) {
    EACH_TILE add_tile_transposed(x, first, rows, vector + first, result);
}

/* X' r (y - mean), where r = w e^(tilt eta) / (1 + damping mean) and the mean is e^eta, or its logistic form. Each
 * tile is fetched from memory once for both of its products. A `watched` term gets its part of the diagonal of
 * X'WX too. */
SWEEP sweep_score(Design *x, const double *coefficients, const double *response, const double *weights,
                  const double *offset, int logistic, double tilt, double damping, double *result,
                  const Term *watched, double *diagonal) {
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
        add_tile_transposed(x, first, rows, scores, result);
        if (!watched) continue;
        const double *values = VALUES(watched);
        const uint32_t *codes = CODES(watched);
        EACH_ROW ratios[row] *= means[row] * (1 - logistic * means[row]) * values[row] * values[row];
        EACH_ROW_BY_FOURS(diagonal[one[k]] += ratios[row + k], codes, codes);
    }
}

typedef struct { double deviance, pearson, weight, closest, strays; } Totals;

/* Each row's predictor, score and IRLS weight under the binomial's or the Poisson's canonical link, with the totals of
 * glm/evaluation.py. Strays lie beyond the link's clipping, and make the rest void. */
SWEEP sweep_rows(Design *x, const double *coefficients, const double *response, const double *weights,
                 const double *offset, int logistic, double clipping, double *out, Totals *totals) {
    double deviance[TILE] = {0}, pearson[TILE] = {0}, weight[TILE] = {0}, closest[TILE], strays[TILE] = {0};
    for (Size row = 0; row < TILE; row++) closest[row] = 1e300;
    EACH_TILE {
        const double *y = response + first, *by = weights ? weights + first : x->ones;
        double *restrict predictor = out + first, *restrict scores = predictor + x->rows;
        double *restrict working = scores + x->rows, means[TILE], losses[TILE];
        tile_times(x, first, rows, coefficients, predictor);
        if (offset) EACH_ROW predictor[row] += offset[first + row];
        EACH_ROW strays[row] += __builtin_fabs(predictor[row]) <= clipping ? 0.0 : 1.0;
        EACH_ROW means[row] = exponential(predictor[row]);
        if (logistic) EACH_ROW {
            const double rest = 1 / (1 + means[row]), mean = means[row] * rest;
            scores[row] = (y[row] - 1) * mean + y[row] * rest, working[row] = mean * rest;
            losses[row] = -logarithm(y[row] * mean + (1 - y[row]) * rest);
        } else EACH_ROW {
            scores[row] = y[row] - means[row], working[row] = means[row];
            losses[row] = y[row] * logarithm(y[row] / means[row]) - scores[row];
        }
        EACH_ROW {
            const double score = scores[row] *= by[row], own = working[row] *= by[row], square = score * score / own;
            const double separable = y[row] == 0 || logistic ? square : 1e300;
            deviance[row] += 2 * losses[row] * by[row], pearson[row] += square, weight[row] += own;
            closest[row] = separable < closest[row] ? separable : closest[row];
        }
    }
    *totals = (Totals){.closest = 1e300};
    for (Size row = 0; row < TILE; row++) {
        totals->deviance += deviance[row], totals->pearson += pearson[row], totals->weight += weight[row];
        totals->strays += strays[row];
        if (closest[row] < totals->closest) totals->closest = closest[row];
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

PyObject *multiply(PyObject *module, PyObject *arguments) {
    PyObject *coefficients, *out;
    OPEN("OO", &coefficients, &out);
    const double *from = doubles(&loans, coefficients, dense + x.cells, READ);
    double *to = doubles(&loans, out, x.rows, WRITE);
    join(&loans, &x, NULL);
    from = to_joints(&loans, &x, from);
    RUN(sweep_times(&x, from, to));
}

PyObject *add_transposed(PyObject *module, PyObject *arguments) {
    PyObject *values, *out;
    OPEN("OO", &values, &out);
    double *from = doubles(&loans, values, x.rows, READ), *to = doubles(&loans, out, dense + x.cells, WRITE);
    join(&loans, &x, NULL);
    double *sums = joint_zeros(&loans, &x);
    RUN(sweep_transposed(&x, from, sums); add_margins(&x, sums, to));
}

PyObject *add_score(PyObject *module, PyObject *arguments) {
    PyObject *coefficients, *response, *weights, *offset, *out, *diagonal;
    int logistic;
    double tilt, damping;
    Size place;
    OPEN("OOOO(pdd)OnO", &coefficients, &response, &weights, &offset, &logistic, &tilt, &damping, &out, &place,
         &diagonal);
    const double *from = doubles(&loans, coefficients, dense + x.cells, READ);
    double *y = doubles(&loans, response, x.rows, READ), *to = doubles(&loans, out, dense + x.cells, WRITE);
    double *by = doubles_or_none(&loans, weights, x.rows, READ), *plus = doubles_or_none(&loans, offset, x.rows, READ);
    const int watching = diagonal != Py_None && require(0 <= place && place < x.count, "there is no such term");
    const Term *watched = watching ? x.given + place : NULL;
    double *also = watching ? doubles(&loans, diagonal, watched->size, WRITE) : NULL;
    join(&loans, &x, watched);
    from = to_joints(&loans, &x, from);
    double *sums = joint_zeros(&loans, &x);
    RUN(sweep_score(&x, from, y, by, plus, logistic, tilt, damping, sums, watching ? watched->joint : NULL, also);
        add_margins(&x, sums, to));
}

PyObject *evaluate_rows(PyObject *module, PyObject *arguments) {
    PyObject *coefficients, *response, *weights, *offset, *out, *sums;
    int logistic;
    double clipping;
    OPEN("OOOOpdOO", &coefficients, &response, &weights, &offset, &logistic, &clipping, &out, &sums);
    const double *from = doubles(&loans, coefficients, dense + x.cells, READ);
    double *y = doubles(&loans, response, x.rows, READ), *to = doubles(&loans, out, 3 * x.rows, WRITE);
    double *by = doubles_or_none(&loans, weights, x.rows, READ), *plus = doubles_or_none(&loans, offset, x.rows, READ);
    Totals *totals = (Totals *)doubles(&loans, sums, sizeof(Totals) / sizeof(double), WRITE);
    join(&loans, &x, NULL);
    from = to_joints(&loans, &x, from);
    RUN(sweep_rows(&x, from, y, by, plus, logistic, clipping, to, totals));
}

PyObject *add_cell_sums(PyObject *module, PyObject *arguments) {
    PyObject *weights, *vector, *sums, *tables;
    OPEN("OOOO", &weights, &vector, &sums, &tables);
    double *by = doubles(&loans, weights, x.rows, READ), *extra = doubles_or_none(&loans, vector, x.rows, READ);
    double *cells = doubles(&loans, sums, x.cells * record_size(&x), WRITE);
    double *pairs = doubles_or_none(&loans, tables, x.pair_cells, WRITE);
    RUN(sweep_cell_sums(&x, by, extra, cells, pairs));
}

PyObject *add_cell_forms(PyObject *module, PyObject *arguments) {
    PyObject *middle, *tables, *out;
    OPEN("OOO", &middle, &tables, &out);
    double *cells = doubles(&loans, middle, x.cells * record_size(&x), READ);
    double *pairs = doubles(&loans, tables, x.pair_cells, READ);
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
