// Sequential minimal optimisation (Platt 1998), with the second-order choice of pairs (Fan, Chen and Lin 2005).
//
// Under a tight cap nearly all rows end on a bound, and block pivoting cycles. Moving mass within one pair of rows at a
// time can only descend, and soon shows which bound each row takes.
#pragma once

#include "factor.h"

namespace torchcfd::TORCHCFD_ISA {

class PairDescent {
    static constexpr Index step = lanes<double>;

    // The place of the largest score that it is shown.
    struct Largest {
        Vec<double> scores = splat(-__builtin_inf()), starts = {};

        TORCHCFD_INLINE void show(Vec<double> score, Index start) {
            starts = score > scores ? splat(double(start)) : starts;
            scores = score > scores ? score : scores;
        }
        Index place() const {
            Index lane = 0;
            for (Index other = 1; other < step; ++other) lane = scores[other] > scores[lane] ? other : lane;
            return scores[lane] > -__builtin_inf() ? Index(starts[lane]) + lane : -1;
        }
    };

public:
    static Index doubles_needed(Index n) { return 5 * round_up(n, 8); }

    // Starts from masses in proportion to the finite bounds. A vector may be read past the end of `hessian` (n, n).
    PairDescent(Index n, const double* hessian, const double* linear, const double* upper, const Index* group, Index groups,
                double* scratch)
        : n_(n), stride_(round_up(n, 8)), groups_(groups), hessian_(hessian), masses_(scratch), gradient_(masses_ + stride_),
          upper_(gradient_ + stride_), diagonal_(upper_ + stride_), group_(diagonal_ + stride_) {
        clear(scratch, doubles_needed(n));
        for (Index i = 0; i < stride_; ++i) group_[i] = i < n ? group[i] : -1;
        for (Index g = 0; g < groups; ++g) {
            double room = 0;
            for (Index i = 0; i < n; ++i) room += group[i] == g ? upper[i] : 0;
            for (Index i = 0; i < n; ++i)
                if (group[i] == g) upper_[i] = upper[i], masses_[i] = upper[i] / room, diagonal_[i] = hessian[i * n + i];
        }
        for (Index i = 0; i < n; ++i)
            if (group[i] >= 0) gradient_[i] = dot(hessian + i * n, masses_, n) + linear[i];
    }

    void descend(Index moves) {
        for (Index idle = 0, turn = 0; turn < moves && idle < groups_; ++turn) idle = move(turn % groups_) ? 0 : idle + 1;
    }

    const double* masses() const { return masses_; }

    // The row of the group that gains most from more mass, or -1.
    Index taker(Index g) const {
        Largest best;
        for (Index i = 0; i < stride_; i += step) {
            const auto has_room = (load(group_ + i) == double(g)) & (load(masses_ + i) < load(upper_ + i));
            best.show(has_room ? -load(gradient_ + i) : splat(-__builtin_inf()), i);
        }
        return best.place();
    }

private:
    Index giver(Index g, Index taker) const {
        Largest best;
        for (Index i = 0; i < n_; i += step) {
            const Vec<double> gap = load(gradient_ + i) - gradient_[taker];
            const Vec<double> curvature = load(diagonal_ + i) + diagonal_[taker] - 2 * load(hessian_ + taker * n_ + i);
            const auto can_give = (load(group_ + i) == double(g)) & (load(masses_ + i) > 0) & (gap > 0);
            best.show(can_give ? gap * gap / curvature : splat(-__builtin_inf()), i);
        }
        return best.place();
    }

    bool move(Index g) {
        const Index to = taker(g), from = to < 0 ? -1 : giver(g, to);
        if (from < 0) return false;
        const double *__restrict row_to = hessian_ + to * n_, *__restrict row_from = hessian_ + from * n_;
        const double room = upper_[to] - masses_[to];
        double amount = (gradient_[from] - gradient_[to]) / (diagonal_[to] + diagonal_[from] - 2 * row_to[from]);
        if (!(amount > 1e-14 * upper_[to])) return false;
        amount = amount < room ? amount : room;
        amount = amount < masses_[from] ? amount : masses_[from];
        masses_[to] = amount == room ? upper_[to] : masses_[to] + amount;
        masses_[from] -= amount;
        for (Index i = 0; i < n_; ++i) gradient_[i] += amount * (row_to[i] - row_from[i]);
        return true;
    }

    const Index n_, stride_, groups_;
    const double* const hessian_;
    double *const masses_, *const gradient_, *const upper_, *const diagonal_, *const group_;
};

}  // namespace torchcfd::TORCHCFD_ISA
