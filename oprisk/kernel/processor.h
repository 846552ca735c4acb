/* SUPPORTS(name) says whether both this x86-64 processor and the system can run some instructions. */
#ifndef _WIN32
#define SUPPORTS(name) __builtin_cpu_supports(#name)
#else
/* That builtin needs Clang's own runtime library, which Microsoft's linker is not given. */
#include <cpuid.h>

/* These are the bits of XCR0 for the registers that the system must save when it switches threads. */
enum { SAVES_YMM = 0x06, SAVES_ZMM = 0xE6 };

static int has_feature(unsigned feature, unsigned registers) {
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_AVX)) return 0;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & registers) == registers && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & feature);
}

#define SUPPORTS(name) SUPPORTS_##name
#define SUPPORTS_bmi2 has_feature(bit_BMI2, 0)
#define SUPPORTS_avx2 has_feature(bit_AVX2, SAVES_YMM)
#define SUPPORTS_avx512f has_feature(bit_AVX512F, SAVES_ZMM)
#define SUPPORTS_avx512bw has_feature(bit_AVX512BW, SAVES_ZMM)
#define SUPPORTS_avx512cd has_feature(bit_AVX512CD, SAVES_ZMM)
#define SUPPORTS_avx512dq has_feature(bit_AVX512DQ, SAVES_ZMM)
#endif
