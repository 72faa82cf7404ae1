/* Checked access to NumPy's arrays, through the buffer protocol alone. */
#ifndef SRB_ARRAYS_H
#define SRB_ARRAYS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

typedef Py_ssize_t Size;

/* What a call has borrowed and allocated. Once an exception is set, each function below does nothing. */
typedef struct Loan {
    struct Loan *next;
    Py_buffer view;
    double memory[];
} Loan;

enum { READ = PyBUF_C_CONTIGUOUS, WRITE = PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE, STRIDED = PyBUF_STRIDES };

static inline int require(int condition, const char *message) {
    if (!condition && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, message);
    return !PyErr_Occurred();
}

/* Zeroed. */
static inline void *allocate(Loan **loans, Size bytes) {
    if (PyErr_Occurred()) return NULL;
    Loan *loan = PyMem_Calloc(1, sizeof(Loan) + bytes);
    if (!loan) return PyErr_NoMemory();
    loan->next = *loans;
    *loans = loan;
    return loan->memory;
}

/* `formats` has the letters of the types that are allowed, as the struct module writes them. */
static inline Py_buffer *borrow(Loan **loans, PyObject *array, const char *formats, int access) {
    if (!allocate(loans, 0) || PyObject_GetBuffer(array, &(*loans)->view, access | PyBUF_FORMAT)) return NULL;
    const char *format = (*loans)->view.format;
    return require(!format[1] && strchr(formats, *format), "an array is of the wrong type") ? &(*loans)->view : NULL;
}

static inline void *items(Loan **loans, PyObject *array, const char *formats, Size size, Size count, int access) {
    Py_buffer *view = borrow(loans, array, formats, access);
    int fits = view && view->itemsize == size && view->len == size * count;
    return require(fits, "an array is of the wrong size") ? view->buf : NULL;
}

static inline double *doubles(Loan **loans, PyObject *array, Size count, int access) {
    return items(loans, array, "d", sizeof(double), count, access);
}

static inline double *doubles_or_none(Loan **loans, PyObject *array, Size count, int access) {
    return array == Py_None ? NULL : doubles(loans, array, count, access);
}

/* Ends a call, and says whether it went well. */
static inline int give_back(Loan *loans) {
    for (Loan *next; loans; loans = next) {
        next = loans->next;
        if (loans->view.obj) PyBuffer_Release(&loans->view);
        PyMem_Free(loans);
    }
    return !PyErr_Occurred();
}

#endif
