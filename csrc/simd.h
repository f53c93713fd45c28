// Vectors and elementary functions. Compiled once per instruction set, in the namespace TORCHCFD_ISA.
//
// Code in that namespace uses no templates of the standard library: the linker would be free to pick
// the AVX-512 copy of one for a processor that lacks AVX-512.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "api.h"

#define TORCHCFD_INLINE inline __attribute__((always_inline))
#define TORCHCFD_UNROLL _Pragma("GCC unroll 16")

namespace torchcfd::TORCHCFD_ISA {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32;
#else
constexpr int vector_bytes = 16;
#endif

template <class T>
struct Traits;

template <>
struct Traits<float> {
    typedef float Vector __attribute__((vector_size(vector_bytes)));
    typedef std::uint32_t Bits __attribute__((vector_size(vector_bytes)));
    static constexpr int mantissa = 23, bias = 127, exp_terms = 7, sine_terms = 6;
    static constexpr float exp_limit = 87.f, rounder = 12582912.f;
    static constexpr float ln2_high = 0.693359375f, ln2_low = -2.12194440e-4f;
};

template <>
struct Traits<double> {
    typedef double Vector __attribute__((vector_size(vector_bytes)));
    typedef std::uint64_t Bits __attribute__((vector_size(vector_bytes)));
    static constexpr int mantissa = 52, bias = 1023, exp_terms = 12, sine_terms = 10;
    static constexpr double exp_limit = 708., rounder = 6755399441055744.;
    static constexpr double ln2_high = 6.93147180369123816490e-01, ln2_low = 1.90821492927058770002e-10;
};

template <class T>
using Vec = typename Traits<T>::Vector;

template <class T>
constexpr int lanes = vector_bytes / sizeof(T);

constexpr Index smaller(Index a, Index b) { return a < b ? a : b; }
constexpr Index blocks(Index count, Index size) { return (count + size - 1) / size; }
constexpr Index round_up(Index count, Index size) { return blocks(count, size) * size; }

template <class T>
TORCHCFD_INLINE Vec<T> splat(T value) {
    return value - Vec<T>{};
}

template <class T>
TORCHCFD_INLINE Vec<T> load(const T* from) {
    Vec<T> v;
    __builtin_memcpy(&v, from, sizeof v);
    return v;
}

template <class T>
TORCHCFD_INLINE void store(T* to, Vec<T> v) {
    __builtin_memcpy(to, &v, sizeof v);
}

template <class T>
TORCHCFD_INLINE double sum_lanes(Vec<T> v) {
    T part[lanes<T>];
    store(part, v);
    TORCHCFD_UNROLL
    for (int half = lanes<T> / 2; half > 0; half /= 2) {
        TORCHCFD_UNROLL
        for (int i = 0; i < half; ++i) part[i] += part[i + half];
    }
    return part[0];
}

template <class T>
TORCHCFD_INLINE Vec<T> magnitude(Vec<T> v) {
    using Bits = typename Traits<T>::Bits;
    return (Vec<T>)((Bits)v & ~(Bits)splat<T>(-0.0));
}

template <class T>
TORCHCFD_INLINE Vec<T> root(Vec<T> v) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) return _mm512_maskz_sqrt_ps(0xFFFF, v);
    else return _mm512_maskz_sqrt_pd(0xFF, v);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4) return _mm256_sqrt_ps(v);
    else return _mm256_sqrt_pd(v);
#else
    TORCHCFD_UNROLL
    for (int i = 0; i < lanes<T>; ++i) {
        if constexpr (sizeof(T) == 4) v[i] = __builtin_sqrtf(v[i]);
        else v[i] = __builtin_sqrt(v[i]);
    }
    return v;
#endif
}

// Minus the root, to within an ulp, without the divider: Newton's method refines an estimate of 14 bits. Infinity gives NaN.
template <class T>
TORCHCFD_INLINE Vec<T> negated_root(Vec<T> v) {
#if defined(__AVX512F__)
    Vec<T> inverse;
    if constexpr (sizeof(T) == 4) inverse = _mm512_maskz_rsqrt14_ps(_mm512_cmp_ps_mask(v, Vec<T>{}, _CMP_NEQ_UQ), v);
    else inverse = _mm512_maskz_rsqrt14_pd(_mm512_cmp_pd_mask(v, Vec<T>{}, _CMP_NEQ_UQ), v);
    Vec<T> guess = v * inverse, half = inverse * T(0.5);
    if constexpr (sizeof(T) == 8) {
        const Vec<T> error = T(0.5) - guess * half;
        guess += guess * error, half += half * error;
    }
    return (guess * guess - v) * half - guess;
#else
    return -root<T>(v);
#endif
}

struct InverseFactorials {
    double of[24] = {1};
    constexpr InverseFactorials() {
        for (int i = 1; i < 24; ++i) of[i] = of[i - 1] / i;
    }
};
constexpr InverseFactorials inverse_factorial;

// factor * exp(-u) for u >= 0. Exactly zero where the exponential underflows, whatever the factor.
template <class T>
TORCHCFD_INLINE Vec<T> decay(Vec<T> u, Vec<T> factor = splat<T>(1)) {
    using S = Traits<T>;
    // Adding `rounder` leaves the nearest integer in the low bits.
    const Vec<T> shifted = u * T(-1.4426950408889634) + S::rounder;
    const Vec<T> power = shifted - S::rounder;
    const Vec<T> rest = (-u - power * S::ln2_high) - power * S::ln2_low;
    Vec<T> series = splat<T>(inverse_factorial.of[S::exp_terms]);
    TORCHCFD_UNROLL
    for (int i = S::exp_terms - 1; i >= 0; --i) series = series * rest + T(inverse_factorial.of[i]);
    const auto two_to_power = (Vec<T>)(((typename S::Bits)shifted + S::bias) << S::mantissa);
    return u > S::exp_limit ? Vec<T>{} : factor * series * two_to_power;
}

// cos(angle + 2 pi * extra_turns). Reducing in turns costs one rounding of the angle, as forming it did.
template <class T>
TORCHCFD_INLINE Vec<T> cosine(Vec<T> angle, T extra_turns = 0) {
    using S = Traits<T>;
    const Vec<T> turns = magnitude<T>(angle * T(0.15915494309189535) + extra_turns);
    const Vec<T> fraction = turns >= S::rounder / 3 ? Vec<T>{} : turns - ((turns + S::rounder) - S::rounder);
    const Vec<T> x = (T(0.25) - magnitude<T>(fraction)) * T(6.283185307179586);
    const Vec<T> minus_square = -x * x;
    Vec<T> series = splat<T>(inverse_factorial.of[2 * S::sine_terms + 1]);
    TORCHCFD_UNROLL
    for (int i = S::sine_terms - 1; i >= 0; --i) series = series * minus_square + T(inverse_factorial.of[2 * i + 1]);
    return series * x;
}

}  // namespace torchcfd::TORCHCFD_ISA
