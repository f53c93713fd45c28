// Steps of Adam for a batch of small networks, one network per thread.
//
// A layer's values are stored unit by unit, each with the whole batch of rows, so that vectors run along the rows.
#pragma once

#include "formulas.h"
#include "parallel.h"

namespace torchcfd::TORCHCFD_ISA {

class Network {
    static constexpr Index step = lanes<float>, panel = panel_size<float>;

public:
    static Index floats_needed(const Networks& model) {
        return 3 * units_of(model) * stride_of(model) + model.parameters;
    }

    Network(const Networks& model, Index fit, float* scratch)
        : model_(model), rows_(round_up(model.batch, panel)), stride_(stride_of(model)), units_(units_of(model)),
          vector_(model.vectors + fit * model.parameters), values_(scratch), slopes_(values_ + units_ * stride_),
          errors_(slopes_ + units_ * stride_), gradient_(errors_ + units_ * stride_) {
        clear(scratch, floats_needed(model));
    }

    // Returns the mean loss on these rows, if the link is the identity, and leaves its gradient in gradient().
    double differentiate(const Index* rows) const {
        const Index* widths = model_.widths;
        for (Index i = 0; i < model_.batch; ++i)
            for (Index k = 0; k < widths[0]; ++k) values_[k * stride_ + i] = model_.columns[rows[i] * widths[0] + k];
        Index at = 0, offset = 0;  // of a layer's inputs among the values, and of its weights in the vector
        for (Index layer = 0; layer < model_.depth; ++layer) {
            const Index inputs = widths[layer], outputs = widths[layer + 1], next = at + inputs * stride_;
            const float* weights = vector_ + offset;
            multiply(values_ + at, inputs, weights, outputs, 1, weights + inputs * outputs, outputs, values_ + next);
            if (is_bent(layer)) apply_silu(values_ + next, slopes_ + next, outputs * stride_);
            at = next, offset += (inputs + 1) * outputs;
        }
        const double loss = score(rows, values_ + at, errors_ + at);
        for (Index layer = model_.depth - 1; layer >= 0; --layer) {
            const Index inputs = widths[layer], outputs = widths[layer + 1], next = at;
            at -= inputs * stride_, offset -= (inputs + 1) * outputs;
            for (Index i = 0; is_bent(layer) && i < outputs * stride_; i += step)
                store(errors_ + next + i, load(errors_ + next + i) * load(slopes_ + next + i));
            correlate(values_ + at, inputs, errors_ + next, outputs, gradient_ + offset);
            if (layer) multiply(errors_ + next, outputs, vector_ + offset, 1, outputs, nullptr, inputs, errors_ + at);
        }
        return loss;
    }

    const float* gradient() const { return gradient_; }

private:
    static Index stride_of(const Networks& model) { return round_up(model.batch, panel) + step; }  // spreads the cache's sets

    static Index units_of(const Networks& model) {
        Index units = 0;
        for (Index layer = 0; layer <= model.depth; ++layer) units += model.widths[layer];
        return units;
    }

    bool is_bent(Index layer) const { return 0 < layer && layer < model_.depth - 1; }

    // Unit j of `to` = biases[j] + the sum over k of weights[k * down + j * across] times unit k of `from`.
    void multiply(const float* from, Index inputs, const float* weights, Index down, Index across, const float* biases,
                  Index outputs, float* to) const {
        for (Index i = 0; i < rows_; i += panel) {
            for (Index j = 0; j < outputs; j += tile_rows) {
                Index unit[tile_rows];
                for (int r = 0; r < tile_rows; ++r) unit[r] = smaller(j + r, outputs - 1);
                Tile<float> tile;
                TORCHCFD_EACH_CELL(r, c) tile[r][c] = splat(biases ? biases[unit[r]] : 0.f);
                for (Index k = 0; k < inputs; ++k)
                    TORCHCFD_EACH_CELL(r, c) tile[r][c] += load(from + k * stride_ + i + c * step) * weights[k * down + unit[r] * across];
                TORCHCFD_EACH_CELL(r, c) store(to + unit[r] * stride_ + i + c * step, tile[r][c]);
            }
        }
    }

    // out (inputs + 1, outputs) = the inner products of the units, with a last input that is one.
    void correlate(const float* values, Index inputs, const float* errors, Index outputs, float* out) const {
        for (Index k = 0; k < inputs; k += tile_rows) {
            for (Index j = 0; j < outputs; j += tile_vectors) {
                const float *left[tile_rows], *right[tile_vectors];
                for (int r = 0; r < tile_rows; ++r) left[r] = values + smaller(k + r, inputs - 1) * stride_;
                for (int c = 0; c < tile_vectors; ++c) right[c] = errors + smaller(j + c, outputs - 1) * stride_;
                Tile<float> tile = {};
                for (Index i = 0; i < rows_; i += step) TORCHCFD_EACH_CELL(r, c) tile[r][c] += load(left[r] + i) * load(right[c] + i);
                TORCHCFD_EACH_CELL(r, c)
                    if (k + r < inputs && j + c < outputs) out[(k + r) * outputs + j + c] = float(sum_lanes<float>(tile[r][c]));
            }
        }
        for (Index j = 0; j < outputs; ++j) {
            Vec<float> sum = {};
            for (Index i = 0; i < rows_; i += step) sum += load(errors + j * stride_ + i);
            out[inputs * outputs + j] = float(sum_lanes<float>(sum));
        }
    }

    static void apply_silu(float* values, float* slopes, Index size) {
        for (Index i = 0; i < size; i += step) {
            const Vec<float> u = load(values + i), falling = decay<float>(magnitude<float>(u));
            const Vec<float> sigmoid = (u < 0 ? falling : splat(1.f)) / (1 + falling), value = u * sigmoid;
            store(values + i, value);
            store(slopes + i, sigmoid + value * (1 - sigmoid));
        }
    }

    // The rows beyond the batch keep errors of zero.
    double score(const Index* rows, const float* predictors, float* errors) const {
        double loss = 0;
        for (Index i = 0; i < model_.batch; ++i) {
            float mean = predictors[i];
            if (model_.link == Link::logit) mean = 1 / (1 + __builtin_expf(-mean));
            if (model_.link == Link::log) mean = mean <= 20 ? __builtin_expf(mean) : 0;  // the loss is flat beyond
            const float error = mean - model_.y[rows[i]];
            errors[i] = error * model_.weights[rows[i]] / float(model_.batch);
            loss += error * errors[i] / 2;
        }
        return loss;
    }

    const Networks& model_;
    const Index rows_, stride_, units_;
    const float* const vector_;
    float *const values_, *const slopes_, *const errors_, *const gradient_;
};

// The penalty drives dead units toward subnormal numbers, on which many processors are very slow.
TORCHCFD_INLINE float flushed(float value) { return __builtin_fabsf(value) < 1e-30f ? 0 : value; }

inline bool train_networks(const Networks& model, const Schedule& schedule, const Adam& adam, Run run) {
    const Index size = model.parameters;
    const int workers = workers_for(run, model.fits, double(schedule.steps) * model.batch * size);
    const Scratch<float> scratch(workers, Network::floats_needed(model));
    return share_out(model.fits, workers, run, [&](Index fit, int worker) {
        const Network network(model, fit, scratch[worker]);
        float *__restrict vector = model.vectors + fit * size, *__restrict mean = adam.mean + fit * size;
        float* __restrict square = adam.square + fit * size;
        const float *__restrict slopes = network.gradient(), *__restrict decays = model.decays;
        const float forget_mean = float(1 - adam.momentum), forget_square = float(1 - adam.memory), floor = float(adam.floor);
        for (Index s = 0; s < schedule.steps; ++s) {
            const Index turn = s * model.fits + fit;
            const double loss = network.differentiate(schedule.rows + turn * model.batch), taken = double(adam.steps + s + 1);
            const float penalty = float(schedule.penalties[turn] * (model.link == Link::identity ? loss : 1));
            const float rate = float(schedule.rates[s] / (1 - __builtin_pow(adam.momentum, taken)));
            const float unbiased = float(1 / (1 - __builtin_pow(adam.memory, taken)));
            for (Index p = 0; p < size; ++p) {
                const float gradient = slopes[p] + penalty * decays[p] * vector[p];
                mean[p] = flushed(mean[p] + forget_mean * (gradient - mean[p]));
                square[p] = flushed(square[p] + forget_square * (gradient * gradient - square[p]));
                vector[p] = flushed(vector[p] - rate * mean[p] / (__builtin_sqrtf(square[p] * unbiased) + floor));
            }
        }
    });
}

}  // namespace torchcfd::TORCHCFD_ISA
