/* The primitives of scalar.h and portable.c in AVX-512 (F, BW, CD and DQ). */
#include "kernel.h"

#if VECTOR_PATHS
#include <immintrin.h>

#include "processor.h"

static int supported(void) {
    return SUPPORTS(avx512f) && SUPPORTS(avx512bw) && SUPPORTS(avx512cd) && SUPPORTS(avx512dq) && SUPPORTS(bmi2);
}

BEGIN_TARGET("avx512f,avx512bw,avx512cd,avx512dq,bmi,bmi2,popcnt")

#define WIDTH 8
#define WAYS 4
#define BYTES 64
#define UNROLL_BYTES UNROLL
typedef double reals __attribute__((vector_size(64)));
typedef uint64_t words __attribute__((vector_size(64)));
typedef __m512i bytes;
typedef uint64_t bits;

INLINE reals all_reals(double x) { return _mm512_set1_pd(x); }
INLINE words all_words(uint64_t x) { return (words)_mm512_set1_epi64(x); }
INLINE words as_words(reals x) { return (words)x; }
INLINE reals as_reals(words x) { return (reals)x; }
INLINE reals larger(reals a, reals b) { return _mm512_max_pd(a, b); }
INLINE reals smaller(reals a, reals b) { return _mm512_min_pd(a, b); }
INLINE reals square_root(reals a) { return _mm512_sqrt_pd(a); }
INLINE reals where_less(reals a, reals b, reals yes, reals no) {
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), no, yes);
}
INLINE unsigned less_marks(reals a, reals b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE int count_marks(unsigned marks) { return __builtin_popcount(marks); }
INLINE reals squeeze(reals x, unsigned marks) { return _mm512_mask_compress_pd(x, marks, x); }

/* Loads and a transposition: gathers are several times slower on many processors. */
INLINE void table_rows(const double *table, words row, reals columns[4]) {
    reals two[4];
    UNROLL for (int n = 0; n < 4; n++)
        two[n] = _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd(table + 4 * row[n])),
                                    _mm256_loadu_pd(table + 4 * row[n + 4]), 1);
    const __m512i low = _mm512_setr_epi64(0, 1, 8, 9, 4, 5, 12, 13), high = low + 2;
    reals even[2] = {_mm512_unpacklo_pd(two[0], two[1]), _mm512_unpacklo_pd(two[2], two[3])};
    reals odd[2] = {_mm512_unpackhi_pd(two[0], two[1]), _mm512_unpackhi_pd(two[2], two[3])};
    columns[0] = _mm512_permutex2var_pd(even[0], low, even[1]);
    columns[1] = _mm512_permutex2var_pd(odd[0], low, odd[1]);
    columns[2] = _mm512_permutex2var_pd(even[0], high, even[1]);
    columns[3] = _mm512_permutex2var_pd(odd[0], high, odd[1]);
}

INLINE words product(words a, words b) { return (words)_mm512_mul_epu32((__m512i)a, (__m512i)b); }
INLINE words high_half(words a) { return (words)_mm512_shuffle_epi32((__m512i)a, _MM_PERM_CDAB); }
INLINE words join(words low, words high) {
    return (words)_mm512_mask_shuffle_epi32((__m512i)low, 0xAAAA, (__m512i)high, _MM_PERM_CDAB);
}

INLINE bytes all_bytes(uint8_t x) { return _mm512_set1_epi8(x); }
INLINE bytes low_nibble(bytes a) { return a & all_bytes(15); }
INLINE bytes high_nibble(bytes a) { return low_nibble(_mm512_srli_epi16(a, 4)); }
INLINE bytes look_up(const uint8_t table[16], bytes a) {
    return _mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)table)), a);
}
INLINE bytes add_saturating(bytes a, bytes b) { return _mm512_adds_epu8(a, b); }
INLINE bytes clipped_sums(const int16_t *a, int16_t b) {
    const __m512i more = _mm512_set1_epi16(b), low = _mm512_loadu_si512(a), high = _mm512_loadu_si512(a + 32);
    return _mm512_permutexvar_epi64(_mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7),
                                    _mm512_packus_epi16(_mm512_add_epi16(low, more), _mm512_add_epi16(high, more)));
}
INLINE bits at_most(bytes a, bytes b) { return _mm512_cmple_epu8_mask(a, b); }

INLINE void slide(uint8_t *counts, bits up, bits down) {
    bytes count = _mm512_loadu_si512(counts);
    count = _mm512_mask_add_epi8(count, up, count, all_bytes(1));
    _mm512_storeu_si512(counts, _mm512_mask_sub_epi8(count, down, count, all_bytes(1)));
}

/* The row is 16 words of 32 marks. Each turn takes the lowest mark from every word that has one. */
INLINE int pack(const uint64_t *marks, uint32_t row, uint32_t *cell) {
    const __m512i word = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    const __m512i top = _mm512_add_epi32(_mm512_slli_epi32(word, 5), _mm512_set1_epi32(row + 31));
    __m512i left = _mm512_loadu_si512(marks);
    __mmask16 some = _mm512_test_epi32_mask(left, left);
    int count = 0;
    do {
        __m512i below = _mm512_add_epi32(left, _mm512_set1_epi32(-1));
        __m512i cells = _mm512_sub_epi32(top, _mm512_lzcnt_epi32(left & ~below));
        _mm512_storeu_si512(cell + count, _mm512_mask_compress_epi32(cells, some, cells));
        count += __builtin_popcount(some);
        some = _mm512_test_epi32_mask(left, below);
        left &= below;
    } while (some);
    return count;
}

INLINE words widen(const uint32_t *cell) {
    return (words)_mm512_cvtepu32_epi64(_mm256_loadu_si256((const __m256i *)cell));
}
INLINE reals to_reals(words count) { return _mm512_cvtepi64_pd((__m512i)count); }

/* A row of bytes is only eight vectors, so a permutation of each quarter and three blends beat a gather.
 * Permutations and rotations ignore the bits of a cell above those that they need. */
typedef struct {
    __m512i cell;
    __mmask8 odd_quarter, upper_half;
} picker;

INLINE picker lanes_of(const uint32_t *cells) {
    __m512i cell = (__m512i)widen(cells);
    return (picker){cell, _mm512_test_epi64_mask(cell, _mm512_set1_epi64(128)),
                    _mm512_test_epi64_mask(cell, _mm512_set1_epi64(256))};
}

INLINE words pick_bytes(const uint8_t *row, picker lanes) {
    __m512i word[4];
    UNROLL for (int q = 0; q < 4; q++)
        word[q] = _mm512_permutex2var_epi64(_mm512_loadu_si512(row + 128 * q), _mm512_srli_epi64(lanes.cell, 3),
                                            _mm512_loadu_si512(row + 128 * q + 64));
    __m512i lower = _mm512_mask_blend_epi64(lanes.odd_quarter, word[0], word[1]);
    __m512i upper = _mm512_mask_blend_epi64(lanes.odd_quarter, word[2], word[3]);
    return (words)_mm512_rorv_epi64(_mm512_mask_blend_epi64(lanes.upper_half, lower, upper), lanes.cell << 3) & 255;
}

INLINE reals pick_reals(const double *row, picker lanes) {
    return _mm512_i64gather_pd(lanes.cell & (LANES - 1), row, 8);
}

INLINE uint64_t zeros_among_64(const double *x) {
    uint64_t result = 0;
    UNROLL for (int n = 0; n < 64; n += 8)
        result |= (uint64_t)_mm512_cmp_pd_mask(_mm512_loadu_pd(x + n), all_reals(0), _CMP_EQ_OQ) << n;
    return result;
}

#include "stages.h"
END_TARGET

const Path oprisk_avx512 = PATH("avx512", supported);
#else
const Path oprisk_avx512 = {"avx512"};
#endif
