// Products with a tall factor that may be stored in float, summed in double.
//
// BLAS has no mixed precision, and is slow on so few columns.
#pragma once

#include "formulas.h"
#include "parallel.h"

namespace torchcfd::TORCHCFD_ISA {

constexpr Index factor_rows = 128;  // the rows of one task

template <class T>
TORCHCFD_INLINE Vec<double> load_widened(const T* from) {
    if constexpr (sizeof(T) == 8) return load(from);
#if defined(__AVX512F__)
    else return _mm512_maskz_cvtps_pd(0xFF, _mm256_loadu_ps(from));
#elif defined(__AVX2__)
    else return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    else return Vec<double>{from[0], from[1]};
#endif
}

// Gives each worker `size` zeros to add to, and leaves their total with the first.
template <class Body>
bool add_up(const Scratch<double>& sums, Index size, Index tasks, int workers, Run run, const Body& body) {
    for (int worker = 0; worker < workers; ++worker) clear(sums[worker], size);
    if (!deal(tasks, workers, run, body)) return false;
    for (int worker = 1; worker < workers; ++worker)
        for (Index i = 0; i < size; ++i) sums[0][i] += sums[worker][i];
    return true;
}

template <class T>
bool project(const Factor<T>& f, const double* v, Index columns, double* out, Run run) {
    const Index tasks = blocks(f.n, factor_rows), rank = f.rank;
    const int workers = workers_for(run, tasks, double(f.n) * rank);
    const Scratch<double> sums(workers, columns * rank);
    const bool finished = add_up(sums, columns * rank, tasks, workers, run, [&](Index task, int worker) {
        for (Index k = 0; k < columns; ++k) {
            Index rows[factor_rows], count = 0;  // a column that belongs to one group is mostly zeros
            for (Index i = task * factor_rows; i < smaller(f.n, (task + 1) * factor_rows); ++i)
                count += v[(rows[count] = i) * columns + k] != 0;
            for (Index i = 0; i < count; i += 4) {
                const T* row[4];
                double weight[4], *__restrict sum = sums[worker] + k * rank;
                for (int r = 0; r < 4; ++r) {
                    row[r] = f.data + rows[smaller(i + r, count - 1)] * f.stride;
                    weight[r] = i + r < count ? v[rows[i + r] * columns + k] : 0;
                }
                Index j = 0;
                for (; j + lanes<double> <= rank; j += lanes<double>) {
                    Vec<double> total = load(sum + j);
                    TORCHCFD_UNROLL for (int r = 0; r < 4; ++r) total += load_widened(row[r] + j) * weight[r];
                    store(sum + j, total);
                }
                for (; j < rank; ++j)
                    for (int r = 0; r < 4; ++r) sum[j] += row[r][j] * weight[r];
            }
        }
    });
    for (Index i = 0; i < columns * rank; ++i) out[i] = sums[0][i];
    return finished;
}

template <class T>
TORCHCFD_INLINE double dot(const T* row, const double* other, Index size) {
    constexpr Index step = lanes<double>;
    Vec<double> sum[4] = {};
    Index j = 0;
    for (; j + 4 * step <= size; j += 4 * step) {
        TORCHCFD_UNROLL for (int c = 0; c < 4; ++c) sum[c] += load_widened(row + j + c * step) * load(other + j + c * step);
    }
    for (; j + step <= size; j += step) sum[0] += load_widened(row + j) * load(other + j);
    double total = sum_lanes<double>((sum[0] + sum[1]) + (sum[2] + sum[3]));
    for (; j < size; ++j) total += row[j] * other[j];
    return total;
}

template <class T>
bool expand(const Factor<T>& f, const double* coefficients, Index columns, double* out, Run run) {
    const Index tasks = blocks(f.n, factor_rows);
    return deal(tasks, workers_for(run, tasks, double(f.n) * f.rank), run, [&](Index task, int) {
        for (Index i = task * factor_rows; i < smaller(f.n, (task + 1) * factor_rows); ++i)
            for (Index k = 0; k < columns; ++k)
                out[i * columns + k] = dot(f.data + i * f.stride, coefficients + k * f.rank, f.rank);
    });
}

// Rows are combined into bands of columns, and each register tile of the upper triangle sweeps two bands.
template <class T>
bool moments(const Factor<T>& f, const Sets& sets, const double* coefficients, double* out, Run run) {
    const Index count = sets.count, size = sets.size;
    constexpr Index step = lanes<double>, band = 3 * step;
    const Index tasks = blocks(count, factor_rows), rank = f.rank, padded = round_up(rank, band);
    const int workers = workers_for(run, tasks, double(count) * rank * rank);
    const Scratch<double> sums(workers, padded * padded), packed(workers, factor_rows * padded);
    const bool finished = add_up(sums, padded * padded, tasks, workers, run, [&](Index task, int worker) {
        const Index first = task * factor_rows, depth = smaller(factor_rows, count - first);
        for (Index k = 0; k < depth; ++k) {
            const Index* rows = sets.rows + (first + k) * size;
            const double* weights = coefficients + (first + k) * size;
            for (Index j = 0; j < padded; j += band) {
                double* to = packed[worker] + j * depth + k * band;
                Vec<double> sum[3] = {};
                for (Index t = 0; t < size && j + band <= rank; ++t) {
                    const T* row = f.data + rows[t] * f.stride + j;
                    TORCHCFD_UNROLL for (int c = 0; c < 3; ++c) sum[c] += load_widened(row + c * step) * weights[t];
                }
                for (int c = 0; c < 3; ++c) store(to + c * step, sum[c]);
                for (Index t = 0; t < size && j + band > rank; ++t)
                    for (Index c = j; c < rank; ++c) to[c - j] += f.data[rows[t] * f.stride + c] * weights[t];
            }
        }
        for (Index j = 0; j < padded; j += band) {
            for (Index i = 0; i < j + band; i += step) {
                const double *left = packed[worker] + i / band * band * depth + i % band, *right = packed[worker] + j * depth;
                Vec<double> tile[step][3] = {};
                for (Index k = 0; k < depth; ++k, left += band, right += band) {
                    TORCHCFD_UNROLL for (int r = 0; r < step; ++r)
                        TORCHCFD_UNROLL for (int c = 0; c < 3; ++c) tile[r][c] += load(right + c * step) * left[r];
                }
                double* to = sums[worker] + j * padded + i * band;
                TORCHCFD_UNROLL for (int r = 0; r < step; ++r)
                    TORCHCFD_UNROLL for (int c = 0; c < 3; ++c)
                        store(to + r * band + c * step, load(to + r * band + c * step) + tile[r][c]);
            }
        }
    });
    for (Index i = 0; i < rank; ++i)
        for (Index j = i; j < rank; ++j)
            out[j * rank + i] = out[i * rank + j] = sums[0][j / band * band * padded + i * band + j % band];
    return finished;
}

// Each task turns a panel of rows on its side, so that vectors run along the rows, and substitutes forward.
inline bool whiten(float* data, Index n, Index rank, const float* lower, Run run) {
    constexpr Index panel = panel_size<float>, step = lanes<float>;
    const Index tasks = blocks(n, panel), padded = round_up(rank, tile_rows);
    const int workers = workers_for(run, tasks, double(n) * rank * rank);
    const Scratch<float> scratch(workers, padded * panel);
    return share_out(tasks, workers, run, [&](Index task, int worker) {
        const Index count = smaller(panel, n - task * panel);
        float *rows = data + task * panel * rank, *columns = scratch[worker];
        if (count < panel) clear(columns, padded * panel);
        for (Index j = 0; j < rank; ++j)
            for (Index i = 0; i < count; ++i) columns[j * panel + i] = rows[i * rank + j];
        for (Index j = 0; j < rank; j += tile_rows) {
            const float* weights[tile_rows];
            for (int r = 0; r < tile_rows; ++r) weights[r] = lower + smaller(j + r, rank - 1) * rank;
            Tile<float> known = {};
            for (Index k = 0; k < j; ++k) TORCHCFD_EACH_CELL(r, c) known[r][c] += load(columns + k * panel + c * step) * weights[r][k];
            TORCHCFD_EACH_CELL(r, c) {
                if (j + r >= rank) continue;
                float* own = columns + (j + r) * panel + c * step;
                Vec<float> rest = load(own) - known[r][c];
                for (int s = 0; s < r; ++s) rest -= load(columns + (j + s) * panel + c * step) * weights[r][j + s];
                store(own, rest / weights[r][j + r]);
            }
        }
        for (Index j = 0; j < rank; ++j)
            for (Index i = 0; i < count; ++i) rows[i * rank + j] = columns[j * panel + i];
    });
}

}  // namespace torchcfd::TORCHCFD_ISA
