/* Products with the dummies D of absorbed levels (absorb/dummies.py). A row's codes lie side by side. */
#include "arrays.h"

/* D'WD times up to four columns, from `values` on, of a matrix that is `width` wide. */
INLINE void add_level_columns(const int32_t *codes, Size rows, Size factors, const double *weights,
                              const double *restrict values, Size width, const int count, double *restrict out) {
    for (Size row = 0; row < rows; row++, codes += factors) {
        double sums[4] = {0}, weight = weights ? weights[row] : 1;
        for (Size factor = 0; factor < factors; factor++)
            for (int column = 0; column < count; column++) sums[column] += values[codes[factor] * width + column];
        for (Size factor = 0; factor < factors; factor++)
            for (int column = 0; column < count; column++) out[codes[factor] * width + column] += sums[column] * weight;
    }
}

SWEEP sweep_levels(const int32_t *codes, Size rows, Size factors, const double *weights, const double *values,
                   Size levels, Size width, double *out, int *sound) {
    if (!(*sound = all_below(codes, rows * factors, levels))) return;
    for (Size first = 0; first < width; first += 4) {
#define ADD(count) add_level_columns(codes, rows, factors, weights, values + first, width, count, out + first)
        if (width - first == 1) ADD(1);
        else if (width - first == 2) ADD(2);
        else if (width - first == 3) ADD(3);
        else ADD(4);
    }
}

PyObject *add_level_products(PyObject *module, PyObject *arguments) {
    PyObject *codes, *weights, *values, *out;
    Size rows, factors, levels, width;
    if (!PyArg_ParseTuple(arguments, "O(nn)OO(nn)O", &codes, &rows, &factors, &weights, &values, &levels, &width, &out))
        return NULL;
    Loan *loans = NULL;
    int sound = require(rows >= 0 && levels >= 0, "a size is negative");
    int32_t *places = items(&loans, codes, "il", 4, rows * factors, READ);
    double *by = doubles_or_none(&loans, weights, rows, READ), *from = doubles(&loans, values, levels * width, READ);
    double *to = doubles(&loans, out, levels * width, WRITE);
    UNLOCKED(sweep_levels(places, rows, factors, by, from, levels, width, to, &sound))
    require(sound, "a code is out of range");
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}

/* `columns` has a row for each column, and `by_level` a row for each level. Either is added to from the other. */
INLINE void exchange(const int32_t *codes, Size rows, Size factors, const double *weights, double *columns,
                     double *by_level, Size width, int to_levels) {
    for (Size row = 0; row < rows; row++, codes += factors)
        for (Size column = 0; column < width; column++) {
            double *cell = columns + column * rows + row, value = weights ? *cell * weights[row] : *cell;
            for (Size factor = 0; factor < factors; factor++)
                if (to_levels) by_level[codes[factor] * width + column] += value;
                else value += by_level[codes[factor] * width + column];
            if (!to_levels) *cell = value;
        }
}

static PyObject *exchange_call(PyObject *arguments, int to_levels) {
    PyObject *codes, *weights, *columns, *by_level;
    Size rows, factors, levels, width;
    if (!PyArg_ParseTuple(arguments, "O(nn)OOO(nn)", &codes, &rows, &factors, &weights, &columns, &by_level, &levels,
                          &width))
        return NULL;
    Loan *loans = NULL;
    int sound = require(rows >= 0 && levels >= 0, "a size is negative");
    int32_t *own = items(&loans, codes, "il", 4, rows * factors, READ);
    double *by = doubles_or_none(&loans, weights, rows, READ);
    double *cells = doubles(&loans, columns, rows * width, to_levels ? READ : WRITE);
    double *sums = doubles(&loans, by_level, levels * width, to_levels ? WRITE : READ);
    UNLOCKED(if ((sound = all_below(own, rows * factors, levels))) {
        if (to_levels) exchange(own, rows, factors, by, cells, sums, width, 1);
        else exchange(own, rows, factors, by, cells, sums, width, 0);
    })
    require(sound, "a code is out of range");
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}

PyObject *add_to_levels(PyObject *module, PyObject *arguments) { return exchange_call(arguments, 1); }

PyObject *add_from_levels(PyObject *module, PyObject *arguments) { return exchange_call(arguments, 0); }

/* For LANES columns. `own` holds the right-hand sides of the largest factor's levels, and gets their effects, given
   the other factors' `values`. The fitted rows are then summed by the other factors' levels, into `out`. */
INLINE void eliminate_lanes(const int32_t *largest, const int32_t *others, Size rows, Size factors,
                            const double *weights, const double *diagonal, Size count, double *own,
                            const double *values, Size width, double *out) {
    for (Size row = 0; row < rows; row++) {
        Lanes sum = {0};
        for (Size factor = 0; factor < factors; factor++) sum += AT(values + others[row * factors + factor] * width);
        if (weights) sum *= weights[row];
        AT(own + largest[row] * width) -= sum;
    }
    for (Size level = 0; level < count; level++) AT(own + level * width) /= diagonal[level];
    for (Size row = 0; row < rows; row++, others += factors) {
        Lanes sum = AT(own + largest[row] * width);
        for (Size factor = 0; factor < factors; factor++) sum += AT(values + others[factor] * width);
        if (weights) sum *= weights[row];
        for (Size factor = 0; factor < factors; factor++) AT(out + others[factor] * width) += sum;
    }
}

SWEEP sweep_eliminating(const int32_t *largest, const int32_t *others, Size rows, Size factors, const double *weights,
                        const double *diagonal, Size count, double *own, const double *values, Size levels, Size width,
                        double *out, int *sound) {
    if (!(*sound = all_below(largest, rows, count) && all_below(others, rows * factors, levels))) return;
    for (Size first = 0; first < width; first += LANES) {
#define ELIMINATE(factors) \
    eliminate_lanes(largest, others, rows, factors, weights, diagonal, count, own + first, values + first, width, \
                    out + first)
        if (factors == 1) ELIMINATE(1);
        else if (factors == 2) ELIMINATE(2);
        else ELIMINATE(factors);
    }
}

PyObject *eliminate_largest(PyObject *module, PyObject *arguments) {
    PyObject *largest, *others, *weights, *diagonal, *own, *values, *out;
    Size rows, factors, levels, width, count;
    if (!PyArg_ParseTuple(arguments, "OO(nn)OOOO(nn)O", &largest, &others, &rows, &factors, &weights, &diagonal, &own,
                          &values, &levels, &width, &out))
        return NULL;
    Loan *loans = NULL;
    int sound = require(rows >= 0 && levels >= 0 && width % LANES == 0, "a size is negative, or not whole lanes");
    int32_t *first = items(&loans, largest, "il", 4, rows, READ);
    int32_t *rest = items(&loans, others, "il", 4, rows * factors, READ);
    double *by = doubles_or_none(&loans, weights, rows, READ), *totals = vector(&loans, diagonal, "d", 8, &count);
    double *effects = doubles(&loans, own, count * width, WRITE), *from = doubles(&loans, values, levels * width, READ);
    double *to = doubles(&loans, out, levels * width, WRITE);
    UNLOCKED(sweep_eliminating(first, rest, rows, factors, by, totals, count, effects, from, levels, width, to, &sound))
    require(sound, "a code is out of range");
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}

static inline int32_t root_of(int32_t *parents, int32_t node) {
    while (parents[node] != node) node = parents[node] = parents[parents[node]];
    return node;
}

/* Union-find. Each node gets the least node that the edges connect it with. */
static void unite(const int32_t *tails, const int32_t *heads, Size edges, int32_t *parents, Size nodes) {
    for (Size node = 0; node < nodes; node++) parents[node] = (int32_t)node;
    for (Size edge = 0; edge < edges; edge++) {
        int32_t one = root_of(parents, tails[edge]), other = root_of(parents, heads[edge]);
        parents[one > other ? one : other] = one > other ? other : one;
    }
    for (Size node = 0; node < nodes; node++) parents[node] = parents[parents[node]];
}

PyObject *connect_nodes(PyObject *module, PyObject *arguments) {
    PyObject *tails, *heads, *out;
    Size edges, nodes;
    if (!PyArg_ParseTuple(arguments, "OOnO", &tails, &heads, &nodes, &out)) return NULL;
    Loan *loans = NULL;
    int32_t *from = vector(&loans, tails, "il", 4, &edges), *to = items(&loans, heads, "il", 4, edges, READ);
    int32_t *parents = items(&loans, out, "il", 4, nodes, WRITE);
    int sound = 1;
    UNLOCKED(if ((sound = all_below(from, edges, nodes) && all_below(to, edges, nodes)))
                 unite(from, to, edges, parents, nodes))
    require(sound, "a node is out of range");
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}
