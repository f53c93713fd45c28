// Batches of small quadratic programs over products of simplices, one problem per thread.
#pragma once

#include "cholesky.h"
#include "descent.h"
#include "factor.h"

namespace torchcfd::TORCHCFD_ISA {

enum class Status : char { free, at_zero, at_upper, absent };

// One problem at a time, in one worker's scratch memory. Its constraints are the groups' sums, then each group's
// moments, and then any pinned rows.
class Quadratic {
public:
    static constexpr Index max_pinned = 40;

    static Index doubles_needed(const Quadratics& q) {
        const Index standing = q.groups * (1 + q.moments), constraints = standing + max_pinned;
        return round_up(Cholesky::storage(q.n, standing + 1), 8) + q.n * q.n + (constraints + 3) * round_up(q.n, 8) +
               (constraints + 3) * (constraints + 1) + PairDescent::doubles_needed(q.n);
    }

    Quadratic(const Quadratics& q, Index b, double* doubles, Index* free_rows, Status* status)
        : n_(q.n), stride_(round_up(n_, 8)), groups_(q.groups), moments_(q.moments), standing_(groups_ * (1 + moments_)),
          most_(standing_ + max_pinned), group_(q.group + b * n_), scale_(q.scale[b]),
          features_(q.features + b * n_ * moments_), leeway_(q.leeway + b * moments_), factor_(doubles),
          rhs_(factor_ + round_up(Cholesky::storage(n_, standing_ + 1), 8)),
          solution_(rhs_ + stride_), halves_(solution_ + stride_), hessian_(halves_ + (most_ + 1) * stride_),
          schur_(hessian_ + n_ * n_), sums_(schur_ + most_ * (most_ + 1)), multiplier_(sums_ + most_),
          side_(multiplier_ + most_), of_descent_(side_ + most_), free_(free_rows), status_(status) {
        clear(multiplier_, 2 * most_);
        for (Index c = groups_; c < standing_; ++c) side_[c] = leeway(c) == 0;
        const double *__restrict centre = q.centre + b * n_, within = q.within[b], between = q.between, scale = scale_;
        const Index* __restrict group = group_;
        for (Index i = 0, n = n_; i < n; ++i) {
            status_[i] = group[i] < 0 ? Status::absent : Status::free;
            if (group[i] < 0) continue;
            const double* __restrict gram = q.gram + (b * n + i) * n;
            double* __restrict row = hessian_ + i * n;
            // A constant inside each group's block makes the matrix definite off the constraints too.
            for (Index j = 0; j < n; ++j) {
                const bool same = group[i] == group[j];
                row[j] = (same ? within : between) * (gram[j] - centre[i] - centre[j]) + (same ? scale : 0.0);
            }
            row[i] += q.diagonal[b * n + i];
            well_conditioned_ &= q.diagonal[b * n + i] > 1e-5 * scale;
        }
    }

    void newton(const double* rhs, double* d) {
        clear(sums_, standing_);
        clear(d, n_);
        for (Index i = 0; i < n_; ++i) rhs_[i] = rhs[i];
        if (!solve_free_rows(d))
            for (Index i = 0; i < n_; ++i) d[i] = __builtin_nan("");
    }

    // Returns the number of rounds. If pivoting stalls under a cap, ever longer descents by pairs restart it.
    Index pivot(const double* linear, const double* upper, Index max_rounds, double* a) {
        bool is_capped = moments_ == 0;
        for (Index i = 0; i < n_; ++i) is_capped &= group_[i] < 0 || upper[i] < __builtin_inf();
        Index round = 0;
        if (settle(linear, upper, max_rounds, is_capped, round, a)) return round;
        PairDescent descent(n_, hessian_, linear, upper, group_, groups_, of_descent_);
        for (Index moves = 2 * n_; moves <= 64 * n_; moves *= 2) {
            descent.descend(moves);
            start_from(descent, upper);
            if (settle(linear, upper, max_rounds, moves < 64 * n_, round, a)) break;
        }
        return round;
    }

    // With the sign that they have in the gradient.
    void write_multipliers(double* out) const {
        for (Index c = groups_; c < standing_; ++c) *out++ = -multiplier_[c];
    }

private:
    void start_from(const PairDescent& descent, const double* upper) {
        const double* a = descent.masses();
        size_ = 0;
        for (Index i = 0; i < n_; ++i)
            if (group_[i] >= 0) status_[i] = a[i] <= 0 ? Status::at_zero : (a[i] >= upper[i] ? Status::at_upper : Status::free);
        for (Index g = 0; g < groups_; ++g)  // a free row fixes the group's multiplier
            if (const Index row = descent.taker(g); row >= 0) status_[row] = Status::free;
    }

    // Swapping every violator at once is quickest, but can cycle. When it stops making progress, it returns false if it
    // `may_stall`. Otherwise rows are then released only from feasible points, which settles nearly all the rest.
    bool settle(const double* linear, const double* upper, Index max_rounds, bool may_stall, Index& round, double* a) {
        Index fewest = n_ + 1, patience = 2;
        while (round < max_rounds) {
            if (may_stall && patience == 0) return false;
            ++round;
            if (!solve_by_pinning(upper, a)) {
                fix_bound_rows(linear, upper, a);
                if (!solve_free_rows(a)) break;
            }
            Index outside = 0, violators = 0;
            for (Index i = 0; i < n_; ++i) outside += status_[i] == Status::free && (a[i] < 0 || a[i] > upper[i]);
            const bool release = patience > 0 || outside == 0;
            for (Index i = 0; i < n_; ++i) {
                Status next = status_[i];
                if (next == Status::free) {
                    next = a[i] < 0 ? Status::at_zero : (a[i] > upper[i] ? Status::at_upper : next);
                } else if (next != Status::absent && release) {
                    const double slope = dot(hessian_ + i * n_, a, n_) + linear[i] - multiplier_[group_[i]] -
                                         dot(features_ + i * moments_, multiplier_ + first_moment(i), moments_);
                    if ((next == Status::at_zero ? -slope : slope) > 4e-15 * scale_) next = Status::free;
                }
                violators += next != status_[i];
                status_[i] = next;
            }
            if ((violators += revise_moments(a, release)) == 0) break;
            if (violators < fewest) fewest = violators;
            else --patience;
        }
        return true;
    }

    Index first_moment(Index row) const { return groups_ + group_[row] * moments_; }
    double leeway(Index constraint) const { return leeway_[(constraint - groups_) % moments_]; }
    bool is_moment(Index constraint) const { return constraint >= groups_ && constraint < standing_; }

    // Holds each moment that has left its range at the end that it passed, and lets go of those that pull inward.
    Index revise_moments(const double* a, bool release) {
        double* means = schur_;
        Index changes = 0;
        clear(means, standing_);
        for (Index i = 0; i < n_ && moments_; ++i)
            for (Index j = 0; j < moments_ && a[i] != 0; ++j) means[first_moment(i) + j] += a[i] * features_[i * moments_ + j];
        for (Index c = groups_; c < standing_; ++c) {
            const double side = side_[c], reach = leeway(c) + 1e-10;
            if (side == 0) side_[c] = (means[c] > reach) - (means[c] < -reach);
            else if (release && leeway(c) > 0 && side * multiplier_[c] > 0) side_[c] = 0;
            changes += side != side_[c];
        }
        return changes;
    }

    void fix_bound_rows(const double* linear, const double* upper, double* a) {
        clear(sums_, standing_);
        for (Index i = 0; i < n_; ++i) {
            rhs_[i] = -linear[i];
            if (group_[i] >= 0) sums_[group_[i]] = 1;
        }
        for (Index i = 0; i < n_; ++i) {
            a[i] = status_[i] == Status::at_upper ? upper[i] : 0;
            if (a[i] == 0) continue;
            sums_[group_[i]] -= a[i];
            for (Index j = 0; j < moments_; ++j) sums_[first_moment(i) + j] -= a[i] * features_[i * moments_ + j];
            for (Index j = 0; j < n_; ++j) rhs_[j] -= hessian_[i * n_ + j] * a[i];
        }
    }

    // Solves H x = rhs + multiplier[group] on the free rows, with each group's x adding up to its sum.
    bool solve_free_rows(double* x) {
        size_ = 0;
        for (Index i = 0; i < n_; ++i)
            if (status_[i] == Status::free) free_[size_++] = i;
        const Cholesky cholesky(factor_, size_, standing_ + 1);
        gather(cholesky, size_);
        if (!cholesky.factor()) return false;
        for (Index r = 0; r < cholesky.order; ++r)
            for (Index c = 0; c <= standing_; ++c) half(c < standing_ ? c : most_)[r] = cholesky.at(r, cholesky.order + c);
        solve_constrained(cholesky, standing_, x);
        return true;
    }

    // If only a few rows have left the factored set, and none has joined it, they become constraints.
    // Each costs a substitution, where factoring again would cost as much as the first round.
    bool solve_by_pinning(const double* upper, double* a) {
        Index pinned = 0, free = 0;
        for (Index i = 0; i < n_; ++i) free += status_[i] == Status::free;
        for (Index r = 0; r < size_; ++r) pinned += status_[free_[r]] != Status::free;
        if (!well_conditioned_ || size_ == 0 || pinned + moments_ == 0) return false;
        if (pinned > smaller(max_pinned, size_ / 6) || free + pinned != size_) return false;
        for (Index g = 0; g < groups_; ++g) {  // a group with no free row would make the constraints dependent
            Index factored = 0, left = 0;
            for (Index r = 0; r < size_; ++r)
                if (group_[free_[r]] == g) ++factored, left += status_[free_[r]] == Status::free;
            if (factored && !left) return false;
        }
        const Cholesky cholesky(factor_, size_, standing_ + 1);
        Index count = standing_;
        for (Index r = 0; r < size_; ++r) {
            if (status_[free_[r]] == Status::free) continue;
            cholesky.inverse_column(r, half(count));
            sums_[count++] = status_[free_[r]] == Status::at_upper ? upper[free_[r]] : 0;
        }
        solve_constrained(cholesky, count, a);
        for (Index r = 0, c = standing_; r < size_; ++r)
            if (status_[free_[r]] != Status::free) a[free_[r]] = sums_[c++];
        return true;
    }

    // inverse(U') times a constraint's row; the last is inverse(U') times the right-hand side.
    double* half(Index constraint) const { return halves_ + constraint * stride_; }

    void solve_constrained(const Cholesky& cholesky, Index count, double* x) {
        solve_multipliers(count);
        for (Index r = 0; r < cholesky.order; ++r) solution_[r] = half(most_)[r];
        for (Index c = 0; c < count; ++c)
            for (Index r = 0; r < cholesky.order; ++r) solution_[r] += half(c)[r] * multiplier_[c];
        cholesky.back_substitute(solution_);
        for (Index r = 0; r < size_; ++r) x[free_[r]] = solution_[r];
    }

    // Fills in [H | group indicators | each group's features | rhs], on the free rows.
    void gather(const Cholesky& cholesky, Index size) const {
        constexpr Index band = Cholesky::band;
        for (Index first = 0; first < cholesky.columns; first += band) {
            const Index count = smaller(band, size - first), *__restrict columns = free_ + smaller(first, size);
            for (Index r = 0; r < smaller(first + band, cholesky.order); ++r) {
                double* __restrict to = &cholesky.at(r, first);
                if (r >= size || count < band) clear(to, band);
                if (r >= size) continue;
                const double* __restrict row = hessian_ + free_[r] * n_;
                for (Index c = 0; c < count; ++c) to[c] = row[columns[c]];
            }
        }
        for (Index r = size; r < cholesky.order; ++r) cholesky.at(r, r) = 1;
        for (Index r = 0; r < size; ++r) {
            cholesky.at(r, cholesky.order + group_[free_[r]]) = 1;
            for (Index j = 0; j < moments_; ++j)
                cholesky.at(r, cholesky.order + first_moment(free_[r]) + j) = features_[free_[r] * moments_ + j];
            cholesky.at(r, cholesky.order + standing_) = rhs_[free_[r]];
        }
    }

    // Gauss-Jordan on the Schur complement. A group with no free row gets a multiplier of zero, and so does a
    // moment that is not held. One that is held gives a little, as solvers/moments/held.py explains.
    void solve_multipliers(Index count) {
        const Index stride = count + 1;
        for (Index g = 0; g < count; ++g) {
            for (Index h = 0; h <= g; ++h) schur_[g * stride + h] = schur_[h * stride + g] = dot(half(g), half(h), size_);
            schur_[g * stride + count] = sums_[g] - dot(half(g), half(most_), size_);
            if (!is_moment(g)) continue;
            double& diagonal = schur_[g * stride + g];
            if (side_[g] == 0) diagonal = -1e300;
            else diagonal += 1e-13 * diagonal + 1e-10 / scale_, schur_[g * stride + count] += side_[g] * leeway(g);
        }
        for (Index g = 0; g < count; ++g) {
            for (Index other = 0; other < count && schur_[g * stride + g] > 0; ++other) {
                const double ratio = other == g ? 0 : schur_[other * stride + g] / schur_[g * stride + g];
                for (Index h = g; h <= count; ++h) schur_[other * stride + h] -= ratio * schur_[g * stride + h];
            }
        }
        for (Index g = 0; g < count; ++g)
            multiplier_[g] = schur_[g * stride + g] > 0 ? schur_[g * stride + count] / schur_[g * stride + g] : 0;
    }

    const Index n_, stride_, groups_, moments_, standing_, most_;
    const Index* group_;
    const double scale_, *features_, *leeway_;
    double *factor_, *rhs_, *solution_, *halves_, *hessian_, *schur_, *sums_, *multiplier_;
    double* side_;  // of each moment: the end of its range at which it is held, or zero
    double* of_descent_;
    Index* free_;
    Status* status_;
    Index size_ = 0;  // of the factored set, whose rows are in free_
    bool well_conditioned_ = true;
};

template <class Job>
bool each_quadratic(const Quadratics& q, Run run, const Job& job) {
    const int workers = workers_for(run, q.batch, double(q.batch) * q.n * q.n * q.n);
    const Scratch<double> doubles(workers, Quadratic::doubles_needed(q));
    const Scratch<Index> free_rows(workers, q.n);
    const Scratch<Status> status(workers, q.n);
    return share_out(q.batch, workers, run, [&](Index b, int worker) {
        Quadratic problem(q, b, doubles[worker], free_rows[worker], status[worker]);
        job(problem, b, b * q.n);
    });
}

inline bool pivot(const Quadratics& q, const double* linear, const double* upper, Index max_rounds, double* a,
                  Index* rounds, Run run) {
    return each_quadratic(q, run, [&](Quadratic& problem, Index b, Index offset) {
        rounds[b] = problem.pivot(linear + offset, upper + offset, max_rounds, a + offset);
        problem.write_multipliers(q.multipliers + b * q.groups * q.moments);
    });
}

inline bool newton(const Quadratics& q, const double* rhs, double* d, Run run) {
    return each_quadratic(q, run, [&](Quadratic& problem, Index b, Index offset) {
        problem.newton(rhs + offset, d + offset);
        problem.write_multipliers(q.multipliers + b * q.groups * q.moments);
    });
}

}  // namespace torchcfd::TORCHCFD_ISA
