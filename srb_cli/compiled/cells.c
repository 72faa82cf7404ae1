/* Sums over the cells of a block's categoricals, and quadratic forms in them. linalg/sweeps.py calls them. */
#include "design.h"

/* A record has a 1, the numbers, a place for a vector, and then padding. */
INLINE Size record_size(Design *x) { return (x->columns + 2 + LANES - 1) / LANES * LANES; }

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
