/* Says which level of x86-64 the processor has, so that each routine's best copy is chosen. GCC's runtime does this
 * under the same names, but Zig's is a stub that reports no features at all. Only the wheels need this file. */
#include <cpuid.h>

#define HAS(word, bits) (((word) & (bits)) == (bits))
/* The levels' bits in the last word of __cpu_features2, and those of the registers that the system saves. */
enum { LEVEL_2 = 1, LEVEL_3 = 2, LEVEL_4 = 4, SAVES_AVX = 0x06, SAVES_AVX512 = 0xe6 };

unsigned __cpu_model[4], __cpu_features2[3];

/* The compiler calls this before it chooses a copy. It also runs on loading, for __builtin_cpu_supports. */
__attribute__((constructor)) void __cpu_indicator_init(void) {
    unsigned basic, later, extended, saved, other;
    if (!__get_cpuid(1, &other, &other, &basic, &other) || !__get_cpuid_count(7, 0, &other, &later, &other, &other)
        || !__get_cpuid(0x80000001, &other, &other, &extended, &other)) return;
    if (!HAS(basic, bit_OSXSAVE | bit_AVX | bit_FMA | bit_F16C | bit_MOVBE) || !HAS(extended, bit_LZCNT)
        || !HAS(later, bit_AVX2 | bit_BMI | bit_BMI2)) return;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(other) : "c"(0));
    if (HAS(saved, SAVES_AVX)) __cpu_features2[2] |= LEVEL_2 | LEVEL_3;
    if (HAS(saved, SAVES_AVX512)
        && HAS(later, bit_AVX512F | bit_AVX512DQ | bit_AVX512CD | bit_AVX512BW | bit_AVX512VL))
        __cpu_features2[2] |= LEVEL_4;
}
