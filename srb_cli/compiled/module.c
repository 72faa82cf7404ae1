/* The module's table of functions. _routines.pyi has their signatures. */
#include "arrays.h"

#define ROUTINES(X) \
    X(multiply) X(add_transposed) X(add_score) X(add_cell_sums) X(add_cell_forms) X(scatter) \
    X(evaluate_rows) X(add_gram) X(single_precision_forms) X(add_fold) X(has_wide_vectors) \
    X(sparse_product) X(add_sparse_pairs) X(compress_rows) X(hash_texts) X(distinct_keys) \
    X(add_level_products) X(add_to_levels) X(add_from_levels) X(eliminate_largest) X(connect_nodes) \
    X(count_lines) X(read_plain)
#define DECLARE(name) PyObject *name(PyObject *module, PyObject *arguments);
#define ENTER(name) {#name, name, METH_VARARGS, NULL},

ROUTINES(DECLARE)
static PyMethodDef routines[] = {ROUTINES(ENTER){NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_routines", NULL, 0, routines};

PyMODINIT_FUNC PyInit__routines(void) { return PyModuleDef_Init(&definition); }
