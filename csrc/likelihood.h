// A Gaussian process's likelihood and its gradients, for one thread and a few hundred rows.
//
// The gradient in the covariance A is W = (inverse(A) - dual dual') / 2, with dual = inverse(A) y. Both passes
// over the pairs go tile by tile through the upper triangle, so neither W nor any part's matrix is stored.
#pragma once

#include "cholesky.h"
#include "parallel.h"

namespace torchcfd::TORCHCFD_ISA {

class Likelihood {
    static constexpr Index step = Cholesky::step, band = Cholesky::band;
    using Block = Vec<double>[step][3];

#define TORCHCFD_EACH_VECTOR(r, c) \
    TORCHCFD_UNROLL for (int r = 0; r < step; ++r) TORCHCFD_UNROLL for (int c = 0; c < 3; ++c)

    // Some of the columns, each as `order` entries in a row, with zeros after the last.
    struct Columns {
        double* data;
        Index count, order;
        double* operator[](Index column) const { return data + column * order; }
        Columns take(Index first, Index length) const { return {data + first * order, length, order}; }
    };

public:
    explicit Likelihood(const Regression& model)
        : model_(model),
          order_(round_up(model.n, band)),
          matrices_(2, Cholesky::storage(order_, 0)),
          vectors_(1, (model.width + (1 + 2 * model.parts) * model.groups + 2) * order_),
          sums_(1, model.width),
          points_{vectors_[0], model.width, order_},
          member_{points_[model.width], model.groups, order_},
          mixed_{member_[model.groups], model.parts * model.groups, order_},
          in_mixed_{mixed_[mixed_.count], mixed_.count, order_},
          whitened_(in_mixed_[mixed_.count]),
          dual_(whitened_ + order_) {
        clear(points_.data, dual_ + order_ - points_.data);
        clear(sums_[0], model.width);
        const Index groups = model.groups;
        for (Index i = 0; i < model.n; ++i) {
            const double* member = model.member + i * groups;
            for (Index k = 0; k < model.width; ++k) points_[k][i] = model.columns[i * model.width + k] * model.scales[k];
            for (Index g = 0; g < groups; ++g) member_[g][i] = member[g];
            for (Index row = 0; row < mixed_.count; ++row)
                for (Index g = 0; g < groups; ++g) mixed_[row][i] += model.mixes[row * groups + g] * member[g];
        }
    }

    double evaluate(const RegressionSlopes& slopes) {
        const Cholesky upper(matrices_[0], order_, 0), lower(matrices_[1], order_, 0);
        each_block([&](Index first, Index column) { fill_block(first, column, &upper.at(first, column)); });
        for (Index i = 0; i < order_; ++i) upper.at(i, i) = i < model_.n ? upper.at(i, i) * (1 + 1e-12) + model_.noise[i] : 1;
        if (!upper.factor()) return __builtin_nan("");
        upper.invert(lower);
        const double value = solve(upper, lower);
        each_block([&](Index first, Index column) { add_slopes(lower, first, column, slopes.noise); });
        for (Index k = 0; k < model_.width; ++k) slopes.log_scales[k] = sum_lanes<double>(sums_[0][k]);
        for (Index part = 0; part < model_.parts; ++part) slopes_in_mix(part, slopes.mixes + part * model_.groups * model_.groups);
        return value;
    }

private:
    template <class Body>
    void each_block(const Body& body) const {
        for (Index column = 0; column < order_; column += band)
            for (Index first = 0; first < column + band; first += step) body(first, column);
    }

    static TORCHCFD_INLINE void inner_products(Columns left, Columns right, Index first, Index column, Block& out) {
        Block sum = {};
        for (Index k = 0; k < left.count; ++k)
            TORCHCFD_EACH_VECTOR(r, c) sum[r][c] += load(right[k] + column + c * step) * left[k][first + r];
        TORCHCFD_EACH_VECTOR(r, c) out[r][c] = sum[r][c];
    }

    // For a Matern part, `slope` gets twice the derivative in the squared distance.
    template <bool Slope>
    static void kernel(PartKind kind, Columns x, Index first, Index column, Block& value, Block& slope) {
        if (kind == PartKind::linear) return inner_products(x, x, first, column, value);
        Block squares = {};
        for (Index k = 0; k < x.count; ++k) {
            TORCHCFD_EACH_VECTOR(r, c) {
                const Vec<double> gap = load(x[k] + column + c * step) - x[k][first + r];
                squares[r][c] += gap * gap;
            }
        }
        if (kind == PartKind::equal) {
            TORCHCFD_EACH_VECTOR(r, c) value[r][c] = squares[r][c] == 0 ? splat(1.0) : Vec<double>{};
            return;
        }
        TORCHCFD_EACH_VECTOR(r, c) {
            const Vec<double> distance = root<double>(squares[r][c]), falling = decay<double>(distance);
            if (kind == PartKind::smooth) {
                value[r][c] = (1 + distance + squares[r][c] * (1 / 3.0)) * falling;
                if (Slope) slope[r][c] = (1 + distance) * falling * (-1 / 3.0);
            } else {
                value[r][c] = falling;
                if (Slope) slope[r][c] = distance == 0 ? Vec<double>{} : -falling / distance;
            }
        }
    }

    void fill_block(Index first, Index column, double* target) const {
        Block total = {}, value, mix;
        for (Index part = 0, start = 0; part < model_.parts; start += model_.widths[part++]) {
            kernel<false>(model_.kinds[part], points_.take(start, model_.widths[part]), first, column, value, value);
            inner_products(member_, mixed_.take(part * model_.groups, model_.groups), first, column, mix);
            TORCHCFD_EACH_VECTOR(r, c) total[r][c] += value[r][c] * mix[r][c];
        }
        TORCHCFD_EACH_VECTOR(r, c) store(target + r * band + c * step, total[r][c]);
    }

    // Sets the dual, and returns the value.
    double solve(const Cholesky& upper, const Cholesky& lower) const {
        for (Index i = 0; i < model_.n; ++i) dual_[i] = model_.y[i];
        double value = 0;
        for (Index i = 0; i < order_; ++i) {
            Vec<double> sum = {};
            for (Index column = 0; column <= i; column += step) sum += load(&lower.at(i, column)) * load(dual_ + column);
            whitened_[i] = sum_lanes<double>(sum);
            value += whitened_[i] * whitened_[i] / 2 + __builtin_log(upper.at(i, i));
        }
        for (Index i = 0; i < order_; ++i) dual_[i] = whitened_[i];
        upper.back_substitute(dual_);
        return value;
    }

    // Gives W, doubled above the diagonal and zero below it, so that a sum over blocks is one over all pairs.
    void weights(const Cholesky& lower, Index first, Index column, Block& weight, double* in_noise) const {
        double negated[step * band];
        for (Index r = 0; r < step; ++r)
            for (Index c = 0; c < band; ++c) negated[r * band + c] = dual_[first + r] * dual_[column + c];
        Cholesky::subtract_products(&lower.at(column, first), &lower.at(column, column), order_ - column, negated);
        for (Index r = 0; r < step && first >= column; ++r) {
            double* row = negated + r * band;
            const Index diagonal = first + r - column;
            for (Index c = 0; c < diagonal; ++c) row[c] = 0;
            row[diagonal] /= 2;
            if (first + r < model_.n) in_noise[first + r] = -row[diagonal];
        }
        TORCHCFD_EACH_VECTOR(r, c) weight[r][c] = -load(negated + r * band + c * step);
    }

    // The sum of the block's rows, each times its entry of `factors`.
    static TORCHCFD_INLINE void combine_rows(const Block& block, const double* factors, Vec<double> (&sum)[3]) {
        TORCHCFD_EACH_VECTOR(r, c) sum[c] += block[r][c] * factors[r];
    }

    void add_slopes(const Cholesky& lower, Index first, Index column, double* in_noise) const {
        Block weight, value, slope, mix;
        weights(lower, first, column, weight, in_noise);
        for (Index part = 0, start = 0; part < model_.parts; start += model_.widths[part++]) {
            const PartKind kind = model_.kinds[part];
            const Columns x = points_.take(start, model_.widths[part]);
            kernel<true>(kind, x, first, column, value, slope);
            TORCHCFD_EACH_VECTOR(r, c) value[r][c] *= weight[r][c];
            for (Index g = 0; g < model_.groups; ++g) {
                double* target = in_mixed_[part * model_.groups + g] + column;
                Vec<double> sum[3] = {load(target), load(target + step), load(target + 2 * step)};
                combine_rows(value, member_[g] + first, sum);
                TORCHCFD_UNROLL for (int c = 0; c < 3; ++c) store(target + c * step, sum[c]);
            }
            if (kind == PartKind::equal) continue;
            inner_products(member_, mixed_.take(part * model_.groups, model_.groups), first, column, mix);
            TORCHCFD_EACH_VECTOR(r, c) mix[r][c] *= weight[r][c] * (kind == PartKind::linear ? splat(2.0) : slope[r][c]);
            add_scale_slopes(kind, x, mix, first, column, sums_[0] + start);
        }
    }

    static void add_scale_slopes(PartKind kind, Columns x, const Block& weight, Index first, Index column, Vec<double>* sums) {
        for (Index k = 0; k < x.count; ++k) {
            const double *rows = x[k] + first, *columns = x[k] + column;
            Vec<double> sum[3] = {};
            if (kind == PartKind::linear) {
                combine_rows(weight, rows, sum);
                TORCHCFD_UNROLL for (int c = 0; c < 3; ++c) sum[c] *= load(columns + c * step);
            } else {
                TORCHCFD_EACH_VECTOR(r, c) {
                    const Vec<double> gap = load(columns + c * step) - rows[r];
                    sum[c] += weight[r][c] * gap * gap;
                }
            }
            sums[k] += sum[0] + sum[1] + sum[2];
        }
    }

    void slopes_in_mix(Index part, double* out) const {
        const Index groups = model_.groups;
        const Columns sums = in_mixed_.take(part * groups, groups);
        for (Index g = 0; g < groups; ++g) {
            for (Index h = 0; h < groups; ++h) {
                Vec<double> sum = {};
                for (Index i = 0; i < order_; i += step)
                    sum += load(sums[g] + i) * load(member_[h] + i) + load(sums[h] + i) * load(member_[g] + i);
                out[g * groups + h] = sum_lanes<double>(sum) / 2;
            }
        }
    }

#undef TORCHCFD_EACH_VECTOR

    const Regression& model_;
    const Index order_;
    const Scratch<double> matrices_, vectors_;
    const Scratch<Vec<double>> sums_;  // of the gradient in each column's scale
    const Columns points_, member_;
    const Columns mixed_;     // each part's mix times the transpose of `member`
    const Columns in_mixed_;  // the gradient in that, from the upper triangle
    double *const whitened_, *const dual_;
};

inline double likelihood(const Regression& model, const RegressionSlopes& slopes) { return Likelihood(model).evaluate(slopes); }

}  // namespace torchcfd::TORCHCFD_ISA
