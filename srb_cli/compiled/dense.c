/* Products of a few dense columns with each other. For BLAS they would first be scaled and copied. */
#include "design.h"

INLINE const double *dense_column(Design *x, Size first, Size place) {
    return column_or_ones(x, first, place - x->intercept);
}

/* The lower triangle of X'WX, and X' times the vector as a last row. Twelve sums at once fill the registers. */
SWEEP sweep_gram(Design *x, const double *weights, const double *vector, double *gram) {
    enum { DOWN = 3, ACROSS = 4 };
    const Size width = x->intercept + x->columns, height = width + (vector != NULL);
    EACH_TILE for (Size top = 0, fetched = 0; top < height; top += DOWN) {
        double left[DOWN][TILE] __attribute__((aligned(64)));
        for (Size down = 0; down < DOWN; down++) {
            const double *column = dense_column(x, first, top + down);
            const double *by = (vector && top + down == width ? vector : weights) + first;
            EACH_ROW left[down][row] = column[row] * by[row];
        }
        for (Size side = 0; side < top + DOWN && side < width; side += ACROSS) {
            const double *right[ACROSS];
            Lanes sums[DOWN][ACROSS] = {0};
            Size row = 0;
            for (int across = 0; across < ACROSS; across++) right[across] = dense_column(x, first, side + across);
            /* A column of the next tile arrives meanwhile. */
            const double *ahead = dense_column(x, first, x->intercept + fetched++) + TILE;
            for (; row + LANES <= rows; row += LANES) {
                __builtin_prefetch(ahead + row, 0, 2);
                for (int across = 0; across < ACROSS; across++) for (int down = 0; down < DOWN; down++)
                    sums[down][across] += AT(left[down] + row) * AT(right[across] + row);
            }
            double totals[DOWN][ACROSS];
            for (int down = 0; down < DOWN; down++) for (int across = 0; across < ACROSS; across++)
                totals[down][across] = TOTAL(sums[down][across]);
            for (int down = 0; down < DOWN && top + down < height; down++)
                for (int across = 0; across < ACROSS && side + across < width; across++) {
                    double total = totals[down][across];
                    for (Size last = row; last < rows; last++) total += left[down][last] * right[across][last];
                    gram[(top + down) * width + side + across] += total;
                }
        }
    }
    for (Size down = 0; down < width; down++)
        for (Size across = 0; across < down; across++) gram[across * width + down] = gram[down * width + across];
}

typedef float Singles __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
enum { SINGLES = 2 * LANES, MOST_COLUMNS = 48 };
#define SINGLES_AT(place) (*(Singles *)(place))

/* In float32: each row's quadratic form x' M x. */
SWEEP sweep_forms(Design *x, const float *middle, double *forms) {
    enum { DOWN = 4 };
    const Size width = x->intercept + x->columns;
    float columns[MOST_COLUMNS + DOWN][TILE] __attribute__((aligned(64))) = {0}, own[TILE];
    EACH_TILE {
        for (Size place = 0; place < width; place++) {
            const double *column = dense_column(x, first, place);
            EACH_ROW columns[place][row] = column[row];
        }
        for (Size row = 0; row < TILE; row++) own[row] = 0;
        for (Size top = 0; top < width; top += DOWN) {
            const float *lines[DOWN];
            /* Any line will do beyond the last, since the columns there are zero. */
            for (int down = 0; down < DOWN; down++)
                lines[down] = middle + (top + down < width ? top + down : 0) * width;
            for (Size row = 0; row < rows; row += 2 * SINGLES) {
                Singles sums[DOWN][2] = {0};
                for (int down = 0; down < DOWN; down++) for (int half = 0; half < 2; half++)
                    __builtin_prefetch(dense_column(x, first, top + down) + TILE + row + half * SINGLES, 0, 2);
                for (Size place = 0; place < width; place++)
                    for (int down = 0; down < DOWN; down++) for (int half = 0; half < 2; half++)
                        sums[down][half] += lines[down][place] * SINGLES_AT(columns[place] + row + half * SINGLES);
                for (int half = 0; half < 2; half++) for (int down = 0; down < DOWN; down++) {
                    const Size at = row + half * SINGLES;
                    SINGLES_AT(own + at) += sums[down][half] * SINGLES_AT(columns[top + down] + at);
                }
            }
        }
        EACH_ROW forms[first + row] = own[row];
    }
}

/* Consecutive weighted rows go to consecutive slots, round and round. Four laps at a time keep more reads under way. */
SWEEP sweep_fold(Design *x, const double *weights, Size slot, Size slots, double *folded) {
    for (Size first = 0, rows, laps; first < x->rows; first += laps * rows, slot = (slot + rows) % slots) {
        const double *by = weights + first;
        rows = x->rows - first < slots - slot ? x->rows - first : slots - slot;
        laps = !slot && x->rows - first >= 4 * slots ? 4 : 1;
        if (x->intercept) for (Size lap = 0; lap < laps; lap++) EACH_ROW folded[slot + row] += by[lap * slots + row];
        for (Size column = 0; column < x->columns; column++) {
            double *restrict to = folded + (x->intercept + column) * slots + slot;
#define LAP(lap) by[lap * slots + row] * COLUMN(column)[lap * slots + row]
            if (laps == 4) EACH_ROW to[row] += (LAP(0) + LAP(1)) + (LAP(2) + LAP(3));
            else EACH_ROW to[row] += LAP(0);
        }
    }
}

PyObject *has_wide_vectors(PyObject *module, PyObject *arguments) { return PyBool_FromLong(WIDE_VECTORS); }

PyObject *add_fold(PyObject *module, PyObject *arguments) {
    PyObject *weights, *out;
    Size slot, slots;
    OPEN("OnnO", &weights, &slot, &slots, &out);
    require(0 <= slot && slot < slots && slots <= INT32_MAX, "there is no such slot");
    double *by = doubles(&loans, weights, x.rows, READ), *to = doubles(&loans, out, dense * slots, WRITE);
    RUN(sweep_fold(&x, by, slot, slots, to));
}

PyObject *add_gram(PyObject *module, PyObject *arguments) {
    PyObject *weights, *vector, *out;
    OPEN("OOO", &weights, &vector, &out);
    double *by = doubles(&loans, weights, x.rows, READ), *extra = doubles_or_none(&loans, vector, x.rows, READ);
    double *to = doubles(&loans, out, (dense + 1) * dense, WRITE);
    RUN(sweep_gram(&x, by, extra, to));
}

PyObject *single_precision_forms(PyObject *module, PyObject *arguments) {
    PyObject *middle, *forms;
    OPEN("OO", &middle, &forms);
    require(dense <= MOST_COLUMNS, "there are too many columns");
    float *lines = items(&loans, middle, "f", sizeof(float), dense * dense, READ);
    double *to = doubles(&loans, forms, x.rows, WRITE);
    RUN(sweep_forms(&x, lines, to));
}
