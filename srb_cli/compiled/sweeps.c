/* A block's products with vectors, and its scores, each in one sweep over its rows. linalg/sweeps.py calls them. */
#include "elementary.h"
#include "joints.h"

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
