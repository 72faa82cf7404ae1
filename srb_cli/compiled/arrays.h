/* Checked access to NumPy's arrays, through the buffer protocol alone, and arithmetic on several numbers at once. */
#ifndef SRB_ARRAYS_H
#define SRB_ARRAYS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

typedef Py_ssize_t Size;

enum { LANES = 4 };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef double AlignedLanes __attribute__((vector_size(8 * LANES), may_alias));
#define AT(place) (*(Lanes *)(place))
#define TOTAL(lanes) (((lanes)[0] + (lanes)[1]) + ((lanes)[2] + (lanes)[3]))
#define INLINE static inline __attribute__((always_inline))
/* Further copies for newer processors, of which one is chosen when the module is loaded. SRB_CLONES is
 * for other compilers that are known to manage this, as that of scripts/wheels.py is. */
#if defined(__x86_64__) && ((defined(__GLIBC__) && __GNUC__ >= 12) || defined(SRB_CLONES))
#define CLONED static __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#define WIDE_VECTORS (__builtin_cpu_supports("x86-64-v3") != 0)
#elif defined(__aarch64__)
/* Every 64-bit ARM has NEON, whose 32 registers of two numbers hold as many sums as AVX2's 16 of four. */
#define CLONED static
#define WIDE_VECTORS 1
#else
#define CLONED static
#define WIDE_VECTORS 0
#endif
#define SWEEP CLONED void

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
    Py_buffer *view = &(*loans)->view;
    /* The machine's own byte order may be spelled out. */
    const char *format = view->format + (*view->format == '=' || *view->format == (PY_LITTLE_ENDIAN ? '<' : '>'));
    require(*format && !format[1] && strchr(formats, *format), "an array is of the wrong type");
    return require(!view->len || (uintptr_t)view->buf % view->itemsize == 0, "an array is not aligned") ? view : NULL;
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

/* With their number. */
static inline void *vector(Loan **loans, PyObject *array, const char *formats, Size size, Size *count) {
    Py_buffer *view = borrow(loans, array, formats, READ);
    *count = view ? view->len / size : 0;
    return require(view && view->itemsize == size, "an array is of the wrong type") ? view->buf : NULL;
}

static inline int all_below(const int32_t *places, Size count, Size bound) {
    uint32_t largest = 0;
    for (Size at = 0; at < count; at++) largest = (uint32_t)places[at] > largest ? (uint32_t)places[at] : largest;
    return !count || (largest <= INT32_MAX && largest < bound);
}

/* Lets the other threads run meanwhile. */
#define UNLOCKED(statement) if (!PyErr_Occurred()) { Py_BEGIN_ALLOW_THREADS statement; Py_END_ALLOW_THREADS }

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
