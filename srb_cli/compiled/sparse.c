/* Products with sparse matrices, for the sums of many levels (linalg/sparse.py). */
#include "arrays.h"

/* The columns of a dense matrix that are worked on at once. */
enum { STRIP = 4 * LANES };

/* By rows: row i has the entries from starts[i] to starts[i + 1]. */
typedef struct {
    const int64_t *starts;
    const int32_t *places;
    const double *values;
    Size rows;
} Sparse;

static Sparse sparse_of(Loan **loans, PyObject *fields[3], Size columns) {
    Sparse matrix;
    Size entries;
    matrix.starts = vector(loans, fields[0], "lq", 8, &matrix.rows);
    matrix.places = vector(loans, fields[1], "il", 4, &entries);
    matrix.values = doubles(loans, fields[2], entries, READ);
    int sound = !PyErr_Occurred() && matrix.rows-- && !matrix.starts[0] && matrix.starts[matrix.rows] == entries;
    for (Size row = 0; sound && row < matrix.rows; row++) sound = matrix.starts[row] <= matrix.starts[row + 1];
    require(sound && all_below(matrix.places, entries, columns), "a sparse matrix is out of range");
    return matrix;
}

#define EACH_ENTRY(at, matrix, row) for (int64_t at = (matrix).starts[row]; at < (matrix).starts[(row) + 1]; at++)

/* Each strip is copied first, so that it stays in the processor's cache while all rows use it. */
SWEEP sweep_product(Sparse left, const double *right, Size height, Size width, double *strip, double *out) {
    for (Size first = 0; first < width; first += STRIP) {
        Size count = width - first < STRIP ? width - first : STRIP;
        for (Size row = 0; row < height; row++) memcpy(strip + row * STRIP, right + row * width + first, 8 * count);
        for (Size row = 0; row < left.rows; row++) {
            Lanes sums[4] = {{0}, {0}, {0}, {0}};
            EACH_ENTRY(at, left, row)
                for (int part = 0; part < 4; part++)
                    sums[part] += AT(strip + (Size)left.places[at] * STRIP + part * LANES) * left.values[at];
            double *to = out + row * width + first;
            if (count == STRIP) for (int part = 0; part < 4; part++) AT(to + part * LANES) = sums[part];
            else memcpy(to, (Lanes[4]){sums[0], sums[1], sums[2], sums[3]}, 8 * count);
        }
    }
}

PyObject *sparse_product(PyObject *module, PyObject *arguments) {
    PyObject *fields[3], *dense, *out;
    Size height, width;
    if (!PyArg_ParseTuple(arguments, "(OOO)O(nn)O", fields, fields + 1, fields + 2, &dense, &height, &width, &out))
        return NULL;
    Loan *loans = NULL;
    require(height >= 0 && width >= 0, "a size is negative");
    Sparse left = sparse_of(&loans, fields, height);
    double *right = doubles(&loans, dense, height * width, READ), *to = doubles(&loans, out, left.rows * width, WRITE);
    char *memory = allocate(&loans, 8 * STRIP * height + 64);
    UNLOCKED(sweep_product(left, right, height, width, (double *)(memory + -(uintptr_t)memory % 64), to))
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}

static void sweep_pairs(Sparse left, Sparse right, Size width, double *out) {
    for (Size row = 0; row < left.rows; row++, out += width)
        EACH_ENTRY(at, left, row) {
            const double value = left.values[at];
            if (at + 8 < left.starts[left.rows]) {
                __builtin_prefetch(right.starts + left.places[at + 8]);
                EACH_ENTRY(ahead, right, left.places[at + 4])
                    __builtin_prefetch(right.values + ahead), __builtin_prefetch(right.places + ahead), ahead += 7;
            }
            EACH_ENTRY(other, right, left.places[at]) out[right.places[other]] += value * right.values[other];
        }
}

PyObject *add_sparse_pairs(PyObject *module, PyObject *arguments) {
    PyObject *one[3], *other[3], *out;
    Size width;
    if (!PyArg_ParseTuple(arguments, "(OOO)(OOO)nO", one, one + 1, one + 2, other, other + 1, other + 2, &width, &out))
        return NULL;
    Loan *loans = NULL;
    Sparse right = sparse_of(&loans, other, width), left = sparse_of(&loans, one, right.rows);
    double *to = doubles(&loans, out, left.rows * width, WRITE);
    UNLOCKED(sweep_pairs(left, right, width, to))
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}

/* Some entries of a matrix, in any order. */
typedef struct {
    const int32_t *rows, *places;
    const double *values;
    Size count;
} Entries;

#define EACH_LISTED(part, at) \
    for (const Entries *part = parts; part < parts + count; part++) for (Size at = 0; at < part->count; at++)

/* A counting sort, which leaves in starts[row] where that row ends. */
static void sort_by_row(const Entries *parts, Size count, Size rows, int64_t *starts, int32_t *places, double *values) {
    memset(starts, 0, 8 * (rows + 1));
    EACH_LISTED(part, at) starts[part->rows[at] + 1]++;
    for (Size row = 0; row < rows; row++) starts[row + 1] += starts[row];
    EACH_LISTED(part, at) {
        if (at + 16 < part->count) {
            const int64_t ahead = starts[part->rows[at + 16]];
            __builtin_prefetch(places + ahead, 1), __builtin_prefetch(values + ahead, 1);
        }
        const int64_t to = starts[part->rows[at]]++;
        places[to] = part->places[at], values[to] = part->values[at];
    }
}

/* Adds up the entries that share a position. For each column, `latest` has 1 plus where its last entry went. */
static void add_repeats(Size rows, int64_t *starts, int32_t *places, double *values, int64_t *latest) {
    int64_t kept = 0, at = 0;
    for (Size row = 0; row < rows; row++) {
        const int64_t end = starts[row], first = kept;
        for (starts[row] = first; at < end; at++) {
            const int32_t place = places[at];
            if (latest[place] > first) values[latest[place] - 1] += values[at];
            else places[kept] = place, values[kept] = values[at], latest[place] = ++kept;
        }
    }
    starts[rows] = kept;
}

PyObject *compress_rows(PyObject *module, PyObject *arguments) {
    PyObject *list, *out[3], *fields[3];
    Size width, total = 0, edges;
    if (!PyArg_ParseTuple(arguments, "O!nOOO", &PyList_Type, &list, &width, out, out + 1, out + 2)) return NULL;
    Loan *loans = NULL;
    vector(&loans, out[0], "lq", 8, &edges);
    require(edges > 0 && width >= 0, "a size is negative");
    const Size count = PyList_Size(list), rows = edges - 1;
    Entries *parts = allocate(&loans, count * sizeof(Entries));
    for (Size index = 0; index < count && !PyErr_Occurred(); index++) {
        Entries *part = parts + index;
        if (!PyArg_ParseTuple(PyList_GetItem(list, index), "OOO", fields, fields + 1, fields + 2)) break;
        part->rows = vector(&loans, fields[0], "il", 4, &part->count);
        part->places = items(&loans, fields[1], "il", 4, part->count, READ);
        part->values = doubles(&loans, fields[2], part->count, READ);
        require(!PyErr_Occurred() && all_below(part->rows, part->count, rows)
                && all_below(part->places, part->count, width), "an entry is out of range");
        total += part->count;
    }
    int64_t *starts = items(&loans, out[0], "lq", 8, edges, WRITE), *latest = allocate(&loans, 8 * width);
    int32_t *places = items(&loans, out[1], "il", 4, total, WRITE);
    double *values = doubles(&loans, out[2], total, WRITE);
    UNLOCKED(sort_by_row(parts, count, rows, starts, places, values); add_repeats(rows, starts, places, values, latest))
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}
