// The kernel functions, on a register tile of a few rows against one panel of points.
//
// A formula gives value(x, y), and its gradient in x as slope(x, y) * direction(x[k], y[k]). Distances
// come from differences, never from |x|^2 + |y|^2 - 2 x.y, so close points lose no digits.
#pragma once

#include "simd.h"

namespace torchcfd::TORCHCFD_ISA {

constexpr int tile_rows = 4;
constexpr int tile_vectors = vector_bytes == 64 ? 4 : 2;  // AVX-512 has twice the registers

// A panel holds this many points, one coordinate after another: (width, panel_size).
template <class T>
constexpr int panel_size = tile_vectors * lanes<T>;

template <class T>
using Tile = Vec<T>[tile_rows][tile_vectors];

template <class T>
struct TilePoints {
    const T* row[tile_rows];
    const T* panel;
    Index width;  // what a formula sees; any columns of a dose follow

    // Rows past the last repeat it; callers give those no weight.
    TilePoints(const T* points, Index first, Index count, const T* panel, Index stride, bool dosed = false)
        : panel(panel), width(stride - dosed * dose_columns) {
        for (int r = 0; r < tile_rows; ++r) row[r] = points + smaller(first + r, count - 1) * stride;
    }
};

#define TORCHCFD_EACH_CELL(r, c)                        \
    TORCHCFD_UNROLL for (int r = 0; r < tile_rows; ++r) \
    TORCHCFD_UNROLL for (int c = 0; c < tile_vectors; ++c)

// Formulas of the form f(sum over k of term(x[k], y[k])).
template <class T, class Self>
struct Summed {
    template <bool Slope>
    TORCHCFD_INLINE void evaluate(const TilePoints<T>& points, Tile<T>& tile) const {
        TORCHCFD_EACH_CELL(r, c) tile[r][c] = Vec<T>{};
        for (Index k = 0; k < points.width; ++k) {
            const T* x = points.panel + k * panel_size<T>;
            TORCHCFD_EACH_CELL(r, c) tile[r][c] += Self::term(load(x + c * lanes<T>), splat(points.row[r][k]));
        }
        const Self& self = static_cast<const Self&>(*this);
        TORCHCFD_EACH_CELL(r, c) tile[r][c] = Slope ? self.slope(tile[r][c]) : self.value(tile[r][c]);
    }
};

template <class T, class Self>
struct Radial : Summed<T, Self> {
    static TORCHCFD_INLINE Vec<T> term(Vec<T> x, Vec<T> y) { return (x - y) * (x - y); }
    static TORCHCFD_INLINE Vec<T> direction(Vec<T> x, Vec<T> y) { return x - y; }
};

template <class T, class Self>
struct CityBlock : Summed<T, Self> {
    static TORCHCFD_INLINE Vec<T> term(Vec<T> x, Vec<T> y) { return magnitude<T>(x - y); }
    static TORCHCFD_INLINE Vec<T> direction(Vec<T> x, Vec<T> y) {
        using Bits = typename Traits<T>::Bits;
        const Bits sign = (Bits)(x - y) & (Bits)splat<T>(-0.0);
        return x == y ? Vec<T>{} : (Vec<T>)(sign | (Bits)splat<T>(1));
    }
};

// The polynomial p of the Matern function p(u) exp(-u) with nu = degree + 1/2.
template <class T>
struct MaternPolynomial {
    int degree;
    T coefficient[max_degree + 1];

    MaternPolynomial(int degree, double factor) : degree(degree) {
        for (int i = 0; i <= degree; ++i) {
            coefficient[i] = T(factor);
            if (i < degree) factor *= 2.0 * (degree - i) / ((2 * degree - i) * (i + 1.0));
        }
    }

    // The q with (p(u) exp(-u))' = u q(u) exp(-u). Degree zero has none.
    static MaternPolynomial derivative(int degree) { return {degree ? degree - 1 : 0, -1.0 / (2 * degree - 1)}; }

    template <int Degree = -1>
    TORCHCFD_INLINE Vec<T> at(Vec<T> u) const {
        const int top = Degree < 0 ? degree : Degree;
        Vec<T> sum = splat(coefficient[top]);
        for (int i = top - 1; i >= 0; --i) sum = sum * u + coefficient[i];
        return sum;
    }
};

template <class T>
struct Energy : Radial<T, Energy<T>> {
    TORCHCFD_INLINE Vec<T> value(Vec<T> s) const { return -root<T>(s); }
    TORCHCFD_INLINE Vec<T> slope(Vec<T> s) const { return s == 0 ? Vec<T>{} : T(-1) / root<T>(s); }
};

template <class T>
struct SquaredDistance : Radial<T, SquaredDistance<T>> {
    TORCHCFD_INLINE Vec<T> value(Vec<T> s) const { return s; }
    TORCHCFD_INLINE Vec<T> slope(Vec<T>) const { return splat<T>(1); }
};

// The divider holds a product up, so some of the roots go around it. A stored matrix must be exactly symmetric, and cannot.
template <class T>
struct EnergyInProducts {
    template <bool>
    TORCHCFD_INLINE void evaluate(const TilePoints<T>& points, Tile<T>& tile) const {
        SquaredDistance<T>{}.template evaluate<false>(points, tile);
        TORCHCFD_EACH_CELL(r, c) tile[r][c] = c < int(sizeof(T) / 4) ? negated_root<T>(tile[r][c]) : -root<T>(tile[r][c]);
    }
};

template <class Formula>
Formula in_products(Formula formula) {
    return formula;
}

template <class T>
EnergyInProducts<T> in_products(Energy<T>) {
    return {};
}

template <class T>
struct Gaussian : Radial<T, Gaussian<T>> {
    TORCHCFD_INLINE Vec<T> value(Vec<T> s) const { return decay<T>(s); }
    TORCHCFD_INLINE Vec<T> slope(Vec<T> s) const { return decay<T>(s, splat<T>(-2)); }
};

template <class T>
struct Matern : Radial<T, Matern<T>> {
    MaternPolynomial<T> p, q;
    explicit Matern(int degree) : p(degree, 1), q(MaternPolynomial<T>::derivative(degree)) {}

    TORCHCFD_INLINE Vec<T> value(Vec<T> s) const {
        const Vec<T> u = root<T>(s);
        return decay<T>(u, p.at(u));
    }
    TORCHCFD_INLINE Vec<T> slope(Vec<T> s) const {
        const Vec<T> u = root<T>(s);
        return decay<T>(u, p.degree ? q.at(u) : (s == 0 ? Vec<T>{} : T(-1) / u));
    }
};

template <class T>
struct Laplacian : CityBlock<T, Laplacian<T>> {
    TORCHCFD_INLINE Vec<T> value(Vec<T> s) const { return decay<T>(s); }
    TORCHCFD_INLINE Vec<T> slope(Vec<T> s) const { return -decay<T>(s); }
};

template <class T>
struct Manhattan : CityBlock<T, Manhattan<T>> {
    TORCHCFD_INLINE Vec<T> value(Vec<T> s) const { return -s; }
    TORCHCFD_INLINE Vec<T> slope(Vec<T>) const { return splat<T>(-1); }
};

template <class T>
struct Cosine : Summed<T, Cosine<T>> {
    static TORCHCFD_INLINE Vec<T> term(Vec<T> x, Vec<T> y) { return x * y; }
    TORCHCFD_INLINE Vec<T> value(Vec<T> s) const { return cosine<T>(s); }
    TORCHCFD_INLINE Vec<T> slope(Vec<T> s) const { return cosine<T>(s, 0.25); }
    static TORCHCFD_INLINE Vec<T> direction(Vec<T>, Vec<T> y) { return y; }
};

// A product of Matern functions, one per coordinate, of degree at least one (-1: known only at run time).
template <class T, int Degree>
struct Student {
    MaternPolynomial<T> p, q;
    explicit Student(int degree) : p(degree, 1), q(MaternPolynomial<T>::derivative(degree)) {}

    // The polynomials of this many coordinates share one exponential. With more, their product could
    // overflow while the kernel's value still matters.
    static constexpr int span = Degree < 0 ? 2 : 16;

    template <bool Slope>
    TORCHCFD_INLINE void evaluate(const TilePoints<T>& points, Tile<T>& tile) const {
        for (int r = 0; r < tile_rows; ++r) {
            for (int c = 0; c < tile_vectors; ++c) tile[r][c] = splat<T>(1);
            for (Index first = 0; first < points.width; first += span) {
                Vec<T> sum[tile_vectors] = {}, product[tile_vectors];
                for (int c = 0; c < tile_vectors; ++c) product[c] = tile[r][c];
                for (Index k = first; k < smaller(first + span, points.width); ++k) {
                    TORCHCFD_UNROLL
                    for (int c = 0; c < tile_vectors; ++c) {
                        const T* x = points.panel + k * panel_size<T> + c * lanes<T>;
                        const Vec<T> u = magnitude<T>(load(x) - points.row[r][k]);
                        sum[c] += u;
                        product[c] *= p.template at<Degree>(u);
                    }
                }
                TORCHCFD_UNROLL
                for (int c = 0; c < tile_vectors; ++c) tile[r][c] = decay<T>(sum[c], product[c]);
            }
        }
    }

    TORCHCFD_INLINE Vec<T> direction(Vec<T> x, Vec<T> y) const {
        const Vec<T> u = magnitude<T>(x - y);
        const Vec<T> ratio = q.template at<Degree - 1>(u) / p.template at<Degree>(u);
        return u > Traits<T>::exp_limit ? Vec<T>{} : (x - y) * ratio;
    }
};

template <class T, class Job>
bool with_formula(const Pairs<T>& pairs, const Job& job) {
    switch (pairs.family) {
        case Family::energy: return job(Energy<T>{});
        case Family::gaussian: return job(Gaussian<T>{});
        case Family::matern: return job(Matern<T>(pairs.degree));
        case Family::cosine: return job(Cosine<T>{});
        case Family::manhattan: return job(Manhattan<T>{});
        case Family::student:
            if (pairs.degree == 2) return job(Student<T, 2>(2));
            if (pairs.degree > 0) return job(Student<T, -1>(pairs.degree));
            [[fallthrough]];
        case Family::laplacian: break;
    }
    return job(Laplacian<T>{});
}

}  // namespace torchcfd::TORCHCFD_ISA
