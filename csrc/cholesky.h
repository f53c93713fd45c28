// A Cholesky factorisation for one thread and one small matrix, which stays in cache.
#pragma once

#include "parallel.h"

namespace torchcfd::TORCHCFD_ISA {

// The upper triangle of [A | B], with A of order `size` and B of `extra` columns, stored as bands of
// columns so that the inner loop reads memory in order. factor() turns it into [U | inverse(U') B].
class Cholesky {
public:
    static constexpr Index step = lanes<double>, band = 3 * step;

    static Index storage(Index size, Index extra) {
        return round_up(size, step) * round_up(round_up(size, step) + extra, band);
    }

    // The order is rounded up to whole vectors; the caller fills the added rows with the identity.
    Cholesky(double* data, Index size, Index extra)
        : order(round_up(size, step)), columns(round_up(order + extra, band)), data_(data) {}

    const Index order, columns;

    double& at(Index row, Index column) const { return data_[(column / band * order + row) * band + column % band]; }

    // False if A is not positive definite.
    bool factor() const {
        for (Index first = 0; first < order; first += step) {
            const Index own = first / band * band;
            subtract_rows_above(first, own);
            double inverse[step];
            if (!factor_diagonal_band(first, own, inverse)) return false;
            for (Index column = own + band; column < columns; column += band) {
                subtract_rows_above(first, column);
                eliminate(first, &at(first, column), inverse);
            }
        }
        return true;
    }

    // After factor() of [A | nothing], for an order of whole bands: sets `lower`, of the same order, to inverse(U').
    // Its bands are left as they were above their own first row.
    void invert(const Cholesky& lower) const {
        for (Index column = 0; column < order; column += band) invert_band(lower, column, 1);
    }

    // One band of that, times `scale`.
    void invert_band(const Cholesky& lower, Index column, double scale) const {
        clear(&lower.at(column, column), (order - column) * band);
        for (Index c = column; c < column + band; ++c) lower.at(c, c) = scale;
        forward_band(&lower.at(0, column), column);
    }

    // Overwrites `rows` (order, band) with inverse(U') times them. Those above `start` count as zeros.
    void forward_band(double* rows, Index start) const {
        for (Index first = start; first < order; first += step) {
            double inverse[step];
            for (Index r = 0; r < step; ++r) inverse[r] = 1 / at(first + r, first + r);
            subtract_products(&at(start, first), rows + start * band, first - start, rows + first * band);
            eliminate(first, rows + first * band, inverse);
        }
    }

    // Takes left' right from the (step, band) entries at `target`. Each of the two has `count` rows of a band.
    static void subtract_products(const double* left, const double* right, Index count, double* target) {
        Vec<double> tile[step][3];
        TORCHCFD_UNROLL for (int r = 0; r < step; ++r)
            TORCHCFD_UNROLL for (int c = 0; c < 3; ++c) tile[r][c] = load(target + r * band + c * step);
        for (Index k = 0; k < count; ++k, left += band, right += band) {
            TORCHCFD_UNROLL for (int r = 0; r < step; ++r)
                TORCHCFD_UNROLL for (int c = 0; c < 3; ++c) tile[r][c] -= load(right + c * step) * left[r];
        }
        TORCHCFD_UNROLL for (int r = 0; r < step; ++r)
            TORCHCFD_UNROLL for (int c = 0; c < 3; ++c) store(target + r * band + c * step, tile[r][c]);
    }

    // Overwrites x (order) with inverse(U) x.
    void back_substitute(double* x) const {
        for (Index first = order - step; first >= 0; first -= step) {
            Vec<double> sum[step] = {};
            for (Index column = first + step; column < order; column += step) {
                const double* block = &at(first, column);
                TORCHCFD_UNROLL for (int r = 0; r < step; ++r) sum[r] += load(block + r * band) * load(x + column);
            }
            const double* block = &at(first, first);
            for (Index r = step - 1; r >= 0; --r) {
                double rest = x[first + r] - sum_lanes<double>(sum[r]);
                for (Index c = r + 1; c < step; ++c) rest -= block[r * band + c] * x[first + c];
                x[first + r] = rest / block[r * band + r];
            }
        }
    }

    // Sets x (order) to column `position` of inverse(U').
    void inverse_column(Index position, double* x) const {
        for (Index r = 0; r < order; ++r) x[r] = r == position;
        forward_substitute(x, position);
    }

    // Overwrites x (order), which is zero above `start`, with inverse(U') x.
    void forward_substitute(double* x, Index start = 0) const {
        for (Index first = start / step * step; first < order; first += step) {
            const double* block = &at(first, first);
            for (Index r = 0; r < step; ++r) {
                x[first + r] /= block[r * band + r];
                for (Index c = r + 1; c < step; ++c) x[first + c] -= block[r * band + c] * x[first + r];
            }
            for (Index column = first + step; column < order; column += step) {
                const double* rows = &at(first, column);
                Vec<double> rest = load(x + column);
                TORCHCFD_UNROLL for (int r = 0; r < step; ++r) rest -= load(rows + r * band) * x[first + r];
                store(x + column, rest);
            }
        }
    }

private:
    void subtract_rows_above(Index first, Index column) const {
        subtract_products(&at(0, first), &at(0, column), first, &at(first, column));
    }

    // Entries left of the diagonal go along for the ride. They are zeroed, and never read.
    bool factor_diagonal_band(Index first, Index column, double* inverse) const {
        double* rows = &at(first, column);
        const Index offset = first - column;
        for (Index r = 0; r < step; ++r) {
            double* row = rows + r * band;
            if (!(row[offset + r] > 0)) return false;
            inverse[r] = 1 / __builtin_sqrt(row[offset + r]);
            Vec<double> scaled[3];
            TORCHCFD_UNROLL for (int c = 0; c < 3; ++c) {
                scaled[c] = c * step < offset ? Vec<double>{} : load(row + c * step) * inverse[r];
                store(row + c * step, scaled[c]);
            }
            for (Index s = r + 1; s < step; ++s) {
                double* later = rows + s * band;
                TORCHCFD_UNROLL for (int c = 0; c < 3; ++c)
                    store(later + c * step, load(later + c * step) - scaled[c] * row[offset + s]);
            }
        }
        return true;
    }

    void eliminate(Index first, double* rows, const double* inverse) const {
        const double* diagonal = &at(first, first);
        TORCHCFD_UNROLL for (int c = 0; c < 3; ++c) {
            Vec<double> solved[step];
            TORCHCFD_UNROLL for (int r = 0; r < step; ++r) {
                Vec<double> rest = load(rows + r * band + c * step);
                TORCHCFD_UNROLL for (int s = 0; s < r; ++s) rest -= solved[s] * diagonal[s * band + r];
                solved[r] = rest * inverse[r];
                store(rows + r * band + c * step, solved[r]);
            }
        }
    }

    double* data_;
};

}  // namespace torchcfd::TORCHCFD_ISA
