/* The exponential and the logarithm, to within 2 units in the last place, in forms that the compiler can do for several
 * rows at once. */
#ifndef SRB_ELEMENTARY_H
#define SRB_ELEMENTARY_H

#include "arrays.h"

/* The logarithm of 2 in two parts, of which the first has exact multiples. */
static const double LOG_TWO = 0x1.62e42fee00000p-1, LOG_TWO_REST = 0x1.a39ef35793c76p-33;

typedef union { double value; uint64_t bits; } Number;

INLINE double exponential(double power) {
    power = power < -708 ? -708 : power > 708 ? 708 : power;
    /* Adding this rounds to a whole number, which then stands in the last bits with the bias of an exponent. */
    const double shift = 0x1.8p52 + 1023, shifted = power * 1.4426950408889634 + shift, twos = shifted - shift;
    const double rest = (power - twos * LOG_TWO) - twos * LOG_TWO_REST;
    double series = 1;
#pragma GCC unroll 13
    for (int order = 13; order > 0; order--) series = 1 + series * (rest * (1.0 / order));
    return series * (Number){.bits = (Number){shifted}.bits << 52}.value;
}

/* Finite at 0 and below 1e-308, where it is wrong. */
INLINE double logarithm(double value) {
    /* The value is a power of two, times a number within a factor of the root of 2 from 1. */
    const uint64_t one = (Number){1}.bits, bits = (Number){value}.bits;
    const uint64_t exponent = (bits + (one - (Number){0.7071067811865476}.bits)) >> 52;
    const double twos = (Number){.bits = exponent | (Number){0x1p52}.bits}.value - (0x1p52 + 1023);
    const double gap = (Number){.bits = bits - (exponent << 52) + one}.value - 1;
    /* Twice the series of the inverse hyperbolic tangent. */
    const double tangent = gap / (2 + gap), square = tangent * tangent;
    double series = 0;
#pragma GCC unroll 10
    for (int order = 21; order > 1; order -= 2) series = (series + 2.0 / order) * square;
    return twos * LOG_TWO + (gap - (tangent * (gap - series) - twos * LOG_TWO_REST));
}

#endif
