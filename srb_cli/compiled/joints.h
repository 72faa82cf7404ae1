/* Puts neighbouring plain factors under one code, so that a row costs one look-up or one addition for them all. */
#ifndef SRB_JOINTS_H
#define SRB_JOINTS_H

#include "design.h"

enum { MOST_JOINT_CELLS = 2048 };

/* The term that is to stay `apart` may be NULL. */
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

#endif
