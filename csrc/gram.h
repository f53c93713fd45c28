// Products with a Gram matrix, its entries and its gradient, without storing it.
//
// Sums run in the working precision for a few hundred terms at most, and in double beyond that.
#pragma once

#include "dose.h"
#include "parallel.h"

namespace torchcfd::TORCHCFD_ISA {

constexpr Index strip_rows = 64;  // the rows of one task; a multiple of every panel size

// A batch of (count, width) arrays, rearranged into panels and padded with zeros.
template <class T>
class Panels {
public:
    Panels(const T* data, Index batch, Index count, Index width)
        : count(blocks(count, panel_size<T>)), size_(width * panel_size<T>), data_(batch, this->count * size_) {
        for (Index b = 0; b < batch && count > 0; ++b) {
            clear(data_[b] + (this->count - 1) * size_, size_);
            for (Index i = 0; i < count; ++i) {
                T* to = data_[b] + i / panel_size<T> * size_ + i % panel_size<T>;
                for (Index k = 0; k < width; ++k) to[k * panel_size<T>] = *data++;
            }
        }
    }
    const T* at(Index b, Index panel) const { return data_[b] + panel * size_; }
    const Index count;

private:
    Index size_;
    Scratch<T> data_;
};

template <class T>
double operations(const Pairs<T>& pairs) {
    return double(pairs.batch) * pairs.n * pairs.m * (pairs.width + 8) / lanes<T>;
}

template <class T, class Formula>
class Product {
public:
    Product(const Formula& formula, const Pairs<T>& pairs, const T* v, Index columns, Run run)
        : formula_(formula), pairs_(pairs), v_(v), columns_(columns), run_(run),
          symmetric_(pairs.x == pairs.y && pairs.n == pairs.m), strips_(blocks(pairs.n, strip_rows)),
          workers_(workers_for(run, pairs.batch * strips_, operations(pairs))),
          y_panels_(pairs.y, pairs.batch, pairs.m, pairs.width), v_panels_(v, pairs.batch, pairs.m, columns),
          lane_sums_(workers_, strip_rows * columns), mirror_sums_(workers_, tile_vectors * columns),
          totals_(workers_, strips_ * strip_rows * columns), spans_(pairs.batch, v_panels_.count) {
        for (Index b = 0; b < pairs.batch; ++b) {
            for (Index p = 0; p < v_panels_.count; ++p) {
                Span span;
                for (Index j = 0; j < columns * panel; ++j)
                    if (v_panels_.at(b, p)[j] != 0) span.add({j / panel, j / panel + 1}), j = span.stop * panel - 1;
                spans_[b][p] = span;
            }
        }
    }

    bool into(T* out) const {
        const Index size = pairs_.n * columns_, turns = blocks(strips_, pairs_.shares);
        if (pairs_.batch >= 4 * workers_ && strips_ <= 64) {
            return share_out(pairs_.batch, workers_, run_, [&](Index b, int worker) {
                clear(totals_[worker], strips_ * strip_rows * columns_);
                for (Index turn = 0; turn < turns; ++turn) own_strip(b, turn, worker);
                collect(worker, worker + 1, out + b * size);
            });
        }
        for (Index b = 0; b < pairs_.batch; ++b) {
            for (int worker = 0; worker < workers_; ++worker) clear(totals_[worker], strips_ * strip_rows * columns_);
            if (!deal(turns, workers_, run_, [&](Index turn, int worker) { own_strip(b, turn, worker); }))
                return false;
            collect(0, workers_, out + b * size);
        }
        return true;
    }

private:
    static constexpr Index panel = panel_size<T>;

    // The columns of v outside which some of its rows are zero.
    struct Span {
        Index start = INT64_MAX, stop = 0;
        void add(Span other) { start = smaller(start, other.start), stop = stop < other.stop ? other.stop : stop; }
    };

    // Totals are laid out as panels too.
    Index slot(Index row, Index column) const { return (row / panel * columns_ + column) * panel + row % panel; }

    void collect(int first_worker, int last_worker, T* out) const {
        for (Index i = 0; i < pairs_.n; ++i) {
            for (Index k = 0; k < columns_; ++k) {
                double sum = 0;
                for (int worker = first_worker; worker < last_worker; ++worker) sum += totals_[worker][slot(i, k)];
                *out++ = T(sum);
            }
        }
    }

    void own_strip(Index b, Index turn, int worker) const {
        const Index s = dealt(pairs_.share, pairs_.shares, turn);
        if (s < strips_) strip(b, s * strip_rows, worker);
    }

    // Sweeps a strip of rows over the panels. In a symmetric matrix it starts at the diagonal, and each
    // tile beyond it serves its mirror image as well.
    void strip(Index b, Index first, int worker) const {
        const Index rows = smaller(strip_rows, pairs_.n - first);
        Vec<T>* lane_sums = lane_sums_[worker];
        double* totals = totals_[worker];
        for (Index p = symmetric_ ? first / panel : 0; p < y_panels_.count;) {
            clear(lane_sums, strip_rows * columns_);
            for (const Index stop = smaller(p + 64, y_panels_.count); p < stop; ++p) {
                if (symmetric_ && p * panel >= first + strip_rows) against_panel<true>(b, first, rows, p, worker);
                else against_panel<false>(b, first, rows, p, worker);
            }
            for (Index r = 0; r < rows; ++r)
                for (Index k = 0; k < columns_; ++k) totals[slot(first + r, k)] += sum_lanes<T>(lane_sums[r * columns_ + k]);
        }
    }

    template <bool Mirror>
    void against_panel(Index b, Index first, Index rows, Index p, int worker) const {
        const Formula formula = formula_;
        const Index columns = columns_, n = pairs_.n, width = pairs_.width;
        const T* x = pairs_.x + b * n * width;
        const T *y_panel = y_panels_.at(b, p), *v_panel = v_panels_.at(b, p), *v = v_ + b * pairs_.m * columns;
        Vec<T>* __restrict lane_sums = lane_sums_[worker];
        Vec<T>* __restrict mirror_sums = mirror_sums_[worker];
        const Span theirs = spans_[b][p];
        const bool dosed = pairs_.dosed;
        Span own;
        for (Index q = 0; Mirror && q < strip_rows / panel; ++q) own.add(spans_[b][first / panel + q]);
        if (Mirror) clear(mirror_sums, tile_vectors * columns);
        for (Index i = 0; i < rows; i += tile_rows) {
            Tile<T> tile;
            entries(formula, TilePoints<T>(x, first + i, n, y_panel, width, dosed), dosed, tile);
            for (Index k = theirs.start; k < theirs.stop; ++k) {
                Vec<T> across[tile_rows];
                TORCHCFD_UNROLL for (int r = 0; r < tile_rows; ++r) across[r] = lane_sums[(i + r) * columns + k];
                TORCHCFD_EACH_CELL(r, c) across[r] += tile[r][c] * load(v_panel + k * panel + c * lanes<T>);
                TORCHCFD_UNROLL for (int r = 0; r < tile_rows; ++r) lane_sums[(i + r) * columns + k] = across[r];
            }
            // A strip with panels beyond it is full, so these rows of v exist.
            for (Index k = own.start; Mirror && k < own.stop; ++k) {
                Vec<T> down[tile_vectors];
                TORCHCFD_UNROLL for (int c = 0; c < tile_vectors; ++c) down[c] = mirror_sums[k * tile_vectors + c];
                TORCHCFD_EACH_CELL(r, c) down[c] += tile[r][c] * v[(first + i + r) * columns + k];
                TORCHCFD_UNROLL for (int c = 0; c < tile_vectors; ++c) mirror_sums[k * tile_vectors + c] = down[c];
            }
        }
        if (!Mirror || own.stop == 0) return;
        double* totals = totals_[worker] + p * panel * columns;
        const T* sums = reinterpret_cast<const T*>(mirror_sums);
        for (Index j = panel * own.start; j < panel * own.stop; ++j) totals[j] += sums[j];
    }

    const Formula formula_;
    const Pairs<T> pairs_;
    const T* v_;
    const Index columns_;
    const Run run_;
    const bool symmetric_;
    const Index strips_;
    const int workers_;
    const Panels<T> y_panels_, v_panels_;
    const Scratch<Vec<T>> lane_sums_, mirror_sums_;
    const Scratch<double> totals_;
    const Scratch<Span> spans_;
};

template <class T>
bool product(const Pairs<T>& pairs, const T* v, Index columns, T* out, Run run) {
    return with_formula(pairs, [&](auto formula) {
        return Product<T, decltype(in_products(formula))>(in_products(formula), pairs, v, columns, run).into(out);
    });
}

template <class T>
bool matrix(const Pairs<T>& pairs, T* out, Run run) {
    const Index n = pairs.n, m = pairs.m, width = pairs.width, strips = blocks(n, strip_rows);
    const Panels<T> y_panels(pairs.y, pairs.batch, m, width);
    const int workers = workers_for(run, pairs.batch * strips, operations(pairs));
    const bool mirror = pairs.x == pairs.y && n == m && width >= 32;  // narrow points are quicker to do twice
    return with_formula(pairs, [&](auto formula) {
        return share_out(pairs.batch * strips, workers, run, [&](Index task, int) {
            const Index b = task / strips, first = task % strips * strip_rows, last = smaller(first + strip_rows, n);
            T* own = out + b * n * m;
            for (Index p = mirror ? first / panel_size<T> : 0; p < y_panels.count; ++p) {
                const Index start = p * panel_size<T>, count = smaller(panel_size<T>, m - start);
                for (Index i = first; i < last; i += tile_rows) {
                    Tile<T> tile;
                    const TilePoints<T> points(pairs.x + b * n * width, i, n, y_panels.at(b, p), width, pairs.dosed);
                    entries(formula, points, pairs.dosed, tile);
                    for (Index r = 0; r < smaller(tile_rows, n - i); ++r) {
                        T* to = own + (i + r) * m + start;
                        if (count == panel_size<T>) __builtin_memcpy(to, tile[r], sizeof tile[r]);
                        else __builtin_memcpy(to, tile[r], sizeof(T) * count);
                    }
                }
                for (Index j = start; mirror && start >= last && j < start + count; ++j)
                    for (Index i = first; i < last; ++i) own[j * m + i] = own[i * m + j];
            }
        });
    });
}

// Adds the pull of rows [first, last) of y on one panel of x to sums (width, tile_vectors).
template <class T, class Formula>
void pull_on_panel(const Formula formula, const T* x_panel, const T* u_panel, const T* y, const T* v, Index first,
                   Index last, Index width, Index columns, bool dosed, Vec<T>* __restrict sums) {
    for (Index j = first; j < last; j += tile_rows) {
        const TilePoints<T> points(y, j, last, x_panel, width, dosed);
        Tile<T> tile;
        formula.template evaluate<true>(points, tile);
        const auto weigh = [&](int r, Vec<T>* weight) {
            for (Index k = 0; k < columns && j + r < last; ++k) {
                TORCHCFD_UNROLL
                for (int c = 0; c < tile_vectors; ++c)
                    weight[c] += load(u_panel + k * panel_size<T> + c * lanes<T>) * v[(j + r) * columns + k];
            }
        };
        TORCHCFD_UNROLL
        for (int r = 0; r < tile_rows; ++r) {
            Vec<T> weight[tile_vectors] = {};
            weigh(r, weight);
            TORCHCFD_UNROLL for (int c = 0; c < tile_vectors; ++c) tile[r][c] *= weight[c];
        }
        if (dosed) {
            Tile<T> values;
            formula.template evaluate<false>(points, values);
            TORCHCFD_UNROLL
            for (int r = 0; r < tile_rows; ++r) {
                Vec<T> weight[tile_vectors] = {};
                weigh(r, weight);
                TORCHCFD_UNROLL
                for (int c = 0; c < tile_vectors; ++c) {
                    const DoseCell<T> cell(points, r, c);
                    cell.pull(values[r][c], weight[c], sums + points.width * tile_vectors + c);
                    tile[r][c] *= cell.of_dose();
                }
            }
        }
        for (Index k = 0; k < points.width; ++k) {
            TORCHCFD_UNROLL
            for (int c = 0; c < tile_vectors; ++c) {
                const Vec<T> x = load(x_panel + k * panel_size<T> + c * lanes<T>);
                Vec<T> sum = sums[k * tile_vectors + c];
                TORCHCFD_UNROLL
                for (int r = 0; r < tile_rows; ++r) sum += tile[r][c] * formula.direction(x, splat(points.row[r][k]));
                sums[k * tile_vectors + c] = sum;
            }
        }
    }
}

template <class T>
bool gradient(const Pairs<T>& pairs, const T* u, const T* v, Index columns, T* out, Run run) {
    constexpr Index panel = panel_size<T>, span = 256;
    const Index n = pairs.n, m = pairs.m, width = pairs.width;
    const Panels<T> x_panels(pairs.x, pairs.batch, n, width), u_panels(u, pairs.batch, n, columns);
    const int workers = workers_for(run, pairs.batch * x_panels.count, operations(pairs));
    const Scratch<Vec<T>> sums(workers, width * tile_vectors);
    const Scratch<double> totals(workers, width * panel);
    return with_formula(pairs, [&](auto formula) {
        return share_out(pairs.batch * x_panels.count, workers, run, [&](Index task, int worker) {
            const Index b = task / x_panels.count, p = task % x_panels.count;
            double* total = totals[worker];
            clear(total, width * panel);
            for (Index first = 0; first < m; first += span) {
                clear(sums[worker], width * tile_vectors);
                pull_on_panel<T>(formula, x_panels.at(b, p), u_panels.at(b, p), pairs.y + b * m * width,
                                 v + b * m * columns, first, smaller(first + span, m), width, columns, pairs.dosed,
                                 sums[worker]);
                const T* sum = reinterpret_cast<const T*>(sums[worker]);
                for (Index j = 0; j < width * panel; ++j) total[j] += sum[j];
            }
            for (Index i = 0; i < smaller(panel, n - p * panel); ++i)
                for (Index k = 0; k < width; ++k) out[(b * n + p * panel + i) * width + k] = T(total[k * panel + i]);
        });
    });
}

}  // namespace torchcfd::TORCHCFD_ISA
