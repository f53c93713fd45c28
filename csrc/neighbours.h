// A sparse inverse of what a factor leaves of a Gram matrix: each row is regressed on its nearest earlier rows.
#pragma once

#include "cholesky.h"
#include "factor.h"
#include "gram.h"

namespace torchcfd::TORCHCFD_ISA {

// The places of the `count` least finite values, least first, and then -1. `size` is a multiple of `classes`.
class Least {
public:
    static constexpr Index classes = 2 * max_neighbours, step = lanes<float>;

    static void find(const float* values, Index size, Index count, Index* places) {
        float kept[max_neighbours], limit = bound(values, size, count);
        Index found = 0;
        for (Index first = 0; first < size; first += step) {
            if (!any(load(values + first) <= limit)) continue;
            for (Index j = first; j < first + step; ++j) {
                if (!(values[j] <= limit) || (found == count && values[j] == limit)) continue;
                Index at = found < count ? found++ : count - 1;
                for (; at > 0 && kept[at - 1] > values[j]; --at) kept[at] = kept[at - 1], places[at] = places[at - 1];
                kept[at] = values[j], places[at] = j;
                if (found == count) limit = kept[count - 1];
            }
        }
        for (; found < count; ++found) places[found] = -1;
    }

private:
    template <class Mask>
    static TORCHCFD_INLINE bool any(Mask mask) {
#if defined(__AVX2__) && !defined(__AVX512F__)
        return _mm256_movemask_ps((__m256)mask);
#else
        std::uint64_t words[vector_bytes / 8], some = 0;
        __builtin_memcpy(words, &mask, sizeof words);
        for (const std::uint64_t word : words) some |= word;
        return some;
#endif
    }

    // The count-th least of the minima of classes of places. Few more than `count` values are below it.
    static float bound(const float* values, Index size, Index count) {
        float minima[classes], limit = __FLT_MAX__;
        for (Index c = 0; c < classes; ++c) minima[c] = __FLT_MAX__;
        for (Index first = 0; first < size; first += classes)
            for (Index c = 0; c < classes; ++c) minima[c] = values[first + c] < minima[c] ? values[first + c] : minima[c];
        for (const float candidate : minima) {
            int within = 0;
            for (const float other : minima) within += other <= candidate;
            limit = within >= count && candidate < limit ? candidate : limit;
        }
        return limit;
    }
};

inline bool nearest_earlier(const float* x, Index n, Index width, Index count, Index* out, Run run) {
    constexpr Index panel = panel_size<float>;
    const Index tasks = blocks(n, strip_rows), stride = round_up(n + 1, Least::classes);
    const Panels<float> panels(x, 1, n, width);
    const int workers = workers_for(run, tasks, double(n) * n);
    const Scratch<float> squares(workers, tile_rows * stride);
    return share_out(tasks, workers, run, [&](Index task, int worker) {
        for (Index i = task * strip_rows; i < smaller(n, (task + 1) * strip_rows); i += tile_rows) {
            for (Index p = 0; p * panel < smaller(n, i + tile_rows); ++p) {
                Tile<float> tile;
                SquaredDistance<float>{}.evaluate<false>(TilePoints<float>(x, i, n, panels.at(0, p), width), tile);
                TORCHCFD_EACH_CELL(r, c) store(squares[worker] + r * stride + p * panel + c * lanes<float>, tile[r][c]);
            }
            for (Index row = i; row < smaller(n, i + tile_rows); ++row) {
                float* own = squares[worker] + (row - i) * stride;
                const Index size = round_up(row, Least::classes);
                for (Index j = row; j < size; ++j) own[j] = __builtin_inff();
                Least::find(own, size, count, out + row * count);
            }
        }
    });
}

// Calls put(i, j, product) for the chosen rows of a factor, at least wherever i <= j. Sums stay in T.
template <class T, class Put>
void inner_products(const Factor<T>& f, const Index* rows, Index size, const Put& put) {
    constexpr int height = 3, breadth = 4;
    for (Index j = 0; j < size; j += breadth) {
        for (Index i = 0; i < smaller(size, j + breadth); i += height) {
            const T *left[height], *right[breadth];
            for (int r = 0; r < height; ++r) left[r] = f.data + rows[smaller(i + r, size - 1)] * f.stride;
            for (int c = 0; c < breadth; ++c) right[c] = f.data + rows[smaller(j + c, size - 1)] * f.stride;
            Vec<T> tile[height][breadth] = {};
            Index k = 0;
            for (; k + lanes<T> <= f.rank; k += lanes<T>) {
                TORCHCFD_UNROLL for (int c = 0; c < breadth; ++c)
                    TORCHCFD_UNROLL for (int r = 0; r < height; ++r) tile[r][c] += load(left[r] + k) * load(right[c] + k);
            }
            TORCHCFD_UNROLL for (int r = 0; r < height; ++r) {
                TORCHCFD_UNROLL for (int c = 0; c < breadth; ++c) {
                    double sum = sum_lanes<T>(tile[r][c]);
                    for (Index rest = k; rest < f.rank; ++rest) sum += left[r][rest] * right[c][rest];
                    if (i + r < size && j + c < size) put(i + r, j + c, sum);
                }
            }
        }
    }
}

template <class T>
bool regress(const Factor<T>& f, const Sets& sets, const double* gram, const double* centre, const double* diagonal,
             double* out, Run run) {
    const Index size = sets.size;
    const int workers = workers_for(run, sets.count, double(sets.count) * size * size * (f.rank + size));
    const Scratch<double> storage(workers, Cholesky::storage(size, 0)), solutions(workers, round_up(size, 8));
    const Scratch<Index> places(workers, size), chosen(workers, size);
    return share_out(blocks(sets.count, 16), workers, run, [&](Index task, int worker) {
        for (Index s = 16 * task; s < smaller(sets.count, 16 * task + 16); ++s) {
            Index *place = places[worker], *rows = chosen[worker], used = 0;
            for (Index t = 0; t < size; ++t)
                if (diagonal[s * size + t] < __builtin_inf()) rows[used] = sets.rows[s * size + t], place[used++] = t;
            clear(out + s * size, size);
            if (used == 0 || place[used - 1] != size - 1) continue;
            const Cholesky cholesky(storage[worker], used, 0);
            clear(storage[worker], Cholesky::storage(used, 0));
            inner_products(f, rows, used, [&](Index i, Index j, double product) {
                cholesky.at(i, j) = gram[(s * size + place[i]) * size + place[j]] - centre[rows[i]] - centre[rows[j]] - product;
            });
            for (Index i = 0; i < cholesky.order; ++i) cholesky.at(i, i) += i < used ? diagonal[s * size + place[i]] : 1;
            if (!cholesky.factor()) continue;
            double* x = solutions[worker];
            for (Index i = 0; i < cholesky.order; ++i) x[i] = i == used - 1;
            cholesky.back_substitute(x);
            for (Index i = 0; i < used; ++i) out[s * size + place[i]] = x[i];
        }
    });
}

inline void apply_twice(const Sets& sets, const double* coefficients, const double* v, Index n, double* out) {
    clear(out, n);
    for (Index first = 0; first < sets.count * sets.size; first += sets.size) {
        double sum = 0;
        for (Index t = first; t < first + sets.size; ++t) sum += coefficients[t] * v[sets.rows[t]];
        for (Index t = first; t < first + sets.size; ++t) out[sets.rows[t]] += coefficients[t] * sum;
    }
}

}  // namespace torchcfd::TORCHCFD_ISA
