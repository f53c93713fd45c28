// The matrix-free solver's preconditioner. torchcfd/solvers/woodbury.py and preconditioner.py state it in tensors.
#pragma once

#include "cholesky.h"
#include "neighbours.h"

namespace torchcfd::TORCHCFD_ISA {

// The storage holds each group's root, and then a link for each group but the last. The first link is lower triangular.
class Woodbury {
    static constexpr Index step = Cholesky::step, band = Cholesky::band;

public:
    static Index storage_needed(Index groups, Index rank) {
        return (2 * groups - 1) * Cholesky::storage(round_up(rank, band), 0) + 8;
    }

    explicit Woodbury(const Inner& inner)
        : order(round_up(inner.rank, band)), inner_(inner), links_(inner.between == 0 ? 0 : inner.groups - 1),
          data_(inner.storage + (-reinterpret_cast<std::uintptr_t>(inner.storage) & 63) / sizeof(double)) {}

    const Index order;

    // A matrix that is not definite makes every solution NaN.
    bool factor(const double* moments, const double* taken, Index constraints, Run run) const {
        const Index rank = inner_.rank, bands = order / band;
        const double c = inner_.within - inner_.between, tie = -inner_.between / c;
        const int workers = workers_for(run, bands, double(rank) * rank * rank / 8);
        for (Index g = 0; g < inner_.groups; ++g) {
            const bool finished = share_out(bands, workers, run, [&](Index task, int) {
                fill_tie(g, task * band, tie);
                add_own(root(g), task * band, moments + g * rank * rank, taken + g * constraints * rank, constraints, c);
            });
            if (!finished) return false;
            if (g > 0 && g < links_) mirror(link(g));
            if (!root(g).factor()) root(g).at(0, 0) = __builtin_nan("");
            if (g >= links_) continue;
            const bool linked = share_out(bands, workers, run, [&](Index task, int) {
                if (g == 0) root(g).invert_band(link(g), task * band, tie);
                else root(g).forward_band(&link(g).at(0, task * band), 0);
            });
            if (!linked) return false;
        }
        return true;
    }

    // Overwrites `loads` (groups, order). `carried` (order) is scratch.
    void solve(double* loads, double* carried) const {
        clear(carried, order);
        for (Index g = 0; g < inner_.groups; ++g) {
            double* own = loads + g * order;
            for (Index i = 0; i < order; ++i) own[i] -= carried[i];
            root(g).forward_substitute(own);
            for (Index column = 0; g < links_ && column < order; column += step) {
                Vec<double> sum[step] = {};
                for (Index i = first_row(g, column); i < order; i += step) {
                    const double* rows = &link(g).at(i, column);
                    TORCHCFD_UNROLL for (int r = 0; r < step; ++r) sum[r] += load(rows + r * band) * own[i + r];
                }
                for (const Vec<double>& part : sum) store(carried + column, load(carried + column) + part);
            }
        }
        clear(carried, order);
        for (Index g = inner_.groups - 1; g >= 0; --g) {
            double* own = loads + g * order;
            for (Index i = 0; g < links_ && i < order; i += step) {
                Vec<double> sum[step] = {};
                for (Index column = 0; column < order && first_row(g, column) <= i; column += step) {
                    const double* rows = &link(g).at(i, column);
                    TORCHCFD_UNROLL for (int r = 0; r < step; ++r) sum[r] += load(rows + r * band) * load(carried + column);
                }
                for (int r = 0; r < step; ++r) own[i + r] -= sum_lanes<double>(sum[r]);
            }
            root(g).back_substitute(own);
            for (Index i = 0; i < order; ++i) carried[i] += own[i];
        }
    }

private:
    Cholesky root(Index g) const { return {data_ + g * Cholesky::storage(order, 0), order, 0}; }
    Cholesky link(Index g) const { return root(inner_.groups + g); }
    static Index first_row(Index g, Index column) { return g == 0 ? column / band * band : 0; }

    // One band of the upper triangle of the block that ties group g to the later ones, given the earlier links.
    void fill_tie(Index g, Index column, double tie) const {
        const Cholesky own = root(g);
        clear(&own.at(0, column), (column + band) * band);
        for (Index c = column; c < column + band; ++c) own.at(c, c) = tie;
        for (Index h = 0; h < smaller(g, links_); ++h) {
            const Index start = first_row(h, column);
            for (Index first = 0; first < column + band; first += step)
                Cholesky::subtract_products(&link(h).at(start, first), &link(h).at(start, column), order - start, &own.at(first, column));
        }
        if (g > 0 && g < links_) __builtin_memcpy(&link(g).at(0, column), &own.at(0, column), sizeof(double) * (column + band) * band);
    }

    void mirror(const Cholesky& matrix) const {
        for (Index i = 0; i < order; ++i)
            for (Index j = 0; j < i; ++j) matrix.at(i, j) = matrix.at(j, i);
    }

    void add_own(const Cholesky& own, Index column, const double* moments, const double* taken, Index constraints, double c) const {
        const Index rank = inner_.rank, count = smaller(band, rank - column);
        const double share = 1 / inner_.within;
        for (Index i = 0; i < smaller(rank, column + band); ++i) {
            double* __restrict row = &own.at(i, column);
            for (Index j = 0; j < count; ++j) row[j] += share * moments[i * rank + column + j];
            for (Index k = 0; k < constraints; ++k)
                for (Index j = 0; j < count; ++j) row[j] -= taken[k * rank + i] * taken[k * rank + column + j];
        }
        for (Index i = column; i < column + band; ++i) own.at(i, i) += 1 / c + (i < rank ? 1e-13 * moments[i * rank + i] : 0);
    }

    const Inner inner_;
    const Index links_;
    double* const data_;
};

inline bool factor_woodbury(const Inner& inner, const double* moments, const double* taken, Index constraints, Run run) {
    return Woodbury(inner).factor(moments, taken, constraints, run);
}

inline void solve_woodbury(const Inner& inner, double* loads) {
    const Woodbury woodbury(inner);
    const Index order = woodbury.order, rank = inner.rank;
    const Scratch<double> padded(2, inner.groups * order);
    clear(padded[0], inner.groups * order);
    for (Index g = 0; g < inner.groups; ++g) __builtin_memcpy(padded[0] + g * order, loads + g * rank, sizeof(double) * rank);
    woodbury.solve(padded[0], padded[1]);
    for (Index g = 0; g < inner.groups; ++g) __builtin_memcpy(loads + g * rank, padded[0] + g * order, sizeof(double) * rank);
}

template <class T>
bool precondition(const Factor<T>& f, const Remainder& remainder, const Inner& inner, const double* residual, double* out, Run run) {
    const Index n = f.n, groups = inner.groups, *group = remainder.group;
    const Scratch<double> rest(2, n), split(1, n * groups), loads(1, groups * f.rank), means(1, groups);
    const auto divide = [&](const double* values) {
        clear(means[0], groups);
        for (Index i = 0; i < n; ++i)
            if (group[i] >= 0) means[0][group[i]] += remainder.weights[i] * values[i];
        for (Index g = 0; g < groups; ++g) means[0][g] /= remainder.totals[g];
        for (Index i = 0; i < n; ++i) rest[0][i] = group[i] < 0 ? 0 : (values[i] - means[0][group[i]]) / inner.within;
        apply_twice(remainder.sets, remainder.coefficients, rest[0], n, out);
    };
    divide(residual);
    clear(split[0], n * groups);
    for (Index i = 0; i < n; ++i)
        if (group[i] >= 0) split[0][i * groups + group[i]] = out[i];
    if (!project(f, split[0], groups, loads[0], run)) return false;
    solve_woodbury(inner, loads[0]);
    const Index tasks = blocks(n, factor_rows);
    const bool finished = deal(tasks, workers_for(run, tasks, double(n) * f.rank), run, [&](Index task, int) {
        for (Index i = task * factor_rows; i < smaller(n, (task + 1) * factor_rows); ++i)
            rest[1][i] = group[i] < 0 ? 0 : residual[i] - dot(f.data + i * f.stride, loads[0] + group[i] * f.rank, f.rank);
    });
    if (finished) divide(rest[1]);
    return finished;
}

}  // namespace torchcfd::TORCHCFD_ISA
