// Every build that this processor runs, against plain loops, at sizes around each tile's edge.
// CMake's TORCHCFD_SANITIZED_TESTS builds this under AddressSanitizer and UBSan.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <random>
#include <vector>

#include "api.h"

using namespace torchcfd;

namespace {

std::mt19937 generator(0);
const char* build_name;
long checks = 0;

void expect_near(double actual, double expected, double tolerance, const char* what, Index n) {
    ++checks;
    if (std::abs(actual - expected) <= tolerance) return;
    std::printf("%s, %s, n = %ld: actual %.17g, expected %.17g\n", build_name, what, long(n), actual, expected);
    std::exit(1);
}

template <class T>
std::vector<T> random_values(Index size) {
    std::vector<T> values(size);
    for (T& value : values) value = T(std::uniform_real_distribution<double>(-1, 1)(generator));
    return values;
}

double kernel(Family family, const std::vector<double>& x, const std::vector<double>& y) {
    const auto matern = [](double u) { return (1 + u + u * u / 3) * std::exp(-u); };
    double squares = 0, l1 = 0, inner = 0, product = 1;
    for (size_t k = 0; k < x.size(); ++k) {
        const double gap = std::abs(x[k] - y[k]);
        squares += gap * gap, l1 += gap, inner += x[k] * y[k], product *= matern(gap);
    }
    const double values[] = {-std::sqrt(squares), std::exp(-squares), std::exp(-l1), matern(std::sqrt(squares)),
                             product, std::cos(inner), -l1};
    return values[int(family)];
}

double dosed_kernel(Family family, const std::vector<double>& x, const std::vector<double>& y) {
    const size_t d = x.size() - dose_columns;
    const double plain = kernel(family, {x.begin(), x.begin() + d}, {y.begin(), y.begin() + d});
    return (plain - x[d] - y[d]) * (-std::abs(x[d + 1] - y[d + 1]) - x[d + 2] - y[d + 2]) - x[d + 3] - y[d + 3];
}

// With m = 0, x is on both sides.
template <class T>
void check_gram(const GramKernels<T>& kernels, Family family, Index batch, Index n, Index m, Index width, bool dosed,
                Run run) {
    const auto entry = dosed ? dosed_kernel : kernel;
    const Index columns = 1 + n % 3;
    const std::vector<T> x = random_values<T>(batch * n * width), other = random_values<T>(batch * m * width);
    const T* y = m ? other.data() : x.data();
    m = m ? m : n;
    std::vector<T> u = random_values<T>(batch * n * columns), v = random_values<T>(batch * m * columns);
    for (Index j = 0; j < batch * m * columns && width % 2; ++j) v[j] *= j / columns / 40 % 4 == j % columns;  // as groups do
    std::vector<T> matrix(batch * n * m), product(u.size()), gradient(x.size());
    const Pairs<T> pairs{family, 2, batch, n, m, width, x.data(), y, 0, 1, dosed};
    kernels.matrix(pairs, matrix.data(), run);
    Pairs<T> part = pairs;
    for (part.shares = 1 + int(family) % 3; part.share < part.shares; ++part.share) {
        std::vector<T> share(u.size());
        kernels.product(part, v.data(), columns, share.data(), run);
        for (size_t i = 0; i < u.size(); ++i) product[i] += share[i];
    }
    kernels.gradient(pairs, u.data(), v.data(), columns, gradient.data(), run);
    const double size = dosed ? 4 * width : width;  // the dose's factor reaches four
    const double tolerance = (sizeof(T) == 4 ? 2e-6 : 1e-14) * size, step = 1e-9;
    for (Index row = 0; row < batch * n; ++row) {
        const Index first = row / n * m, k = row % width;
        const std::vector<double> point(&x[row * width], &x[row * width] + width);
        std::vector<double> ahead = point, behind = point, sums(columns);
        ahead[k] += step, behind[k] -= step;
        double slope = 0;
        for (Index j = 0; j < m; ++j) {
            const std::vector<double> against(y + (first + j) * width, y + (first + j + 1) * width);
            const double value = entry(family, point, against);
            const double change = (entry(family, ahead, against) - entry(family, behind, against)) / (2 * step);
            expect_near(matrix[row * m + j], value, tolerance, "matrix", n);
            for (Index c = 0; c < columns; ++c) {
                sums[c] += value * v[(first + j) * columns + c];
                slope += change * u[row * columns + c] * v[(first + j) * columns + c];
            }
        }
        for (Index c = 0; c < columns; ++c) expect_near(product[row * columns + c], sums[c], m * tolerance, "product", n);
        expect_near(gradient[row * width + k], slope, 1e-5 * m * size, "gradient", n);
    }
}

template <class T>
void check_median(const GramKernels<T>& kernels, Index n, int levels, Run run) {
    std::vector<T> negated(n * n), sorted;
    const auto counted = std::make_unique<bool[]>(n);
    for (Index i = 0; i < n; ++i) counted[i] = i % 7 != 3;
    for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < i; ++j) {
            const T value = negated[i * n + j] = negated[j * n + i] = -T(generator() % levels);
            if (value < 0 && counted[i] && counted[j]) sorted.push_back(value);
        }
    }
    std::sort(sorted.begin(), sorted.end());
    std::vector<Index> places(n * n), inside;
    Index out[4], counts[3], nonzero = 0, over_low = 0;
    kernels.bracket(negated.data(), n, n, T(1), T(levels / 2 + 2), counts, places.data());
    for (Index i = 0; i < n * n; ++i) {
        if (i % n <= i / n) continue;
        nonzero += negated[i] != 0, over_low += -negated[i] > 1;
        if (-negated[i] > 1 && -negated[i] < levels / 2 + 2) inside.push_back(i);
    }
    places.resize(counts[2]);
    expect_near(counts[0] == nonzero && counts[1] == over_low && places == inside, 1, 0, "bracket", n);
    kernels.middle_pairs(negated.data(), counted.get(), 1, n, out, run);
    for (size_t side = 0; side < 2; ++side) {
        const T expected = sorted.empty() ? 0 : sorted[(sorted.size() - 1 + side) / 2];
        expect_near(negated[out[2 * side] * n + out[2 * side + 1]], expected, 0, "median", n);
    }
}

template <class T>
void check_factor(const FactorKernels<T>& kernels, Index n, Index rank, Run run) {
    const Index stride = rank + n % 2;
    const std::vector<T> data = random_values<T>(n * stride);
    const std::vector<double> v = random_values<double>(n), c = random_values<double>(rank);
    std::vector<double> projected(rank), expanded(n), moments(rank * rank);
    const std::vector<double> weights = random_values<double>(2 * n);
    std::vector<Index> rows(2 * n);
    for (Index& row : rows) row = generator() % n;
    const auto combined = [&](Index i, Index j) {
        return weights[2 * i] * data[rows[2 * i] * stride + j] + weights[2 * i + 1] * data[rows[2 * i + 1] * stride + j];
    };
    const Factor<T> factor{n, rank, stride, data.data()};
    kernels.project(factor, v.data(), 1, projected.data(), run);
    kernels.expand(factor, c.data(), 1, expanded.data(), run);
    kernels.moments(factor, Sets{n, 2, rows.data()}, weights.data(), moments.data(), run);
    for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < rank; ++j) {
            projected[j] -= v[i] * data[i * stride + j];
            expanded[i] -= c[j] * data[i * stride + j];
            for (Index k = 0; k < rank; ++k) moments[j * rank + k] -= combined(i, j) * combined(i, k);
        }
    }
    for (const auto* errors : {&projected, &expanded, &moments})
        for (const double error : *errors) expect_near(error, 0, 1e-12, "factor", n);
}

void check_neighbours(const Kernels& kernels, Index n, Index count, Run run) {
    const Index width = 1 + n % 4;
    std::vector<float> x = random_values<float>(n * width);
    for (float& each : x) each = std::round(8 * each);  // ties, and exact distances
    std::vector<Index> neighbours(n * count);
    kernels.nearest_earlier(x.data(), n, width, count, neighbours.data(), run);
    for (Index i = 0; i < n; ++i) {
        std::vector<float> squares(i);
        for (Index j = 0; j < i * width; ++j) squares[j / width] += std::pow(x[j] - x[i * width + j % width], 2);
        std::vector<float> sorted = squares;
        std::sort(sorted.begin(), sorted.end());
        for (Index t = 0; t < count; ++t)
            expect_near(t < i ? squares.at(neighbours[i * count + t]) : neighbours[i * count + t], t < i ? sorted[t] : -1, 0, "neighbours", n);
    }
}

// One set of all the rows, the second left out. With c its coefficients, S c is zero but for 1 / c in the last row.
template <class T>
void check_regression(const Kernels& all, const FactorKernels<T>& kernels, Index n, Index rank, Run run) {
    const std::vector<T> data = random_values<T>(n * rank);
    const std::vector<double> centre = random_values<double>(n);
    std::vector<double> gram(n * n), diagonal(n, 2.0 * n * (rank + 3)), c(n), twice(n);
    std::vector<Index> rows(n);
    for (Index i = 0; i < n; ++i) rows[i] = n - 1 - i;
    for (Index i = 0; i < n * n; ++i) gram[i] = std::cos(i / n - i % n);
    if (n > 2) diagonal[1] = INFINITY;
    const Sets sets{1, n, rows.data()};
    kernels.regress(Factor<T>{n, rank, rank, data.data()}, sets, gram.data(), centre.data(), diagonal.data(), c.data(), run);
    all.apply_twice(sets, c.data(), centre.data(), n, twice.data());
    double inner = 0;
    for (Index i = 0; i < n; ++i) inner += c[i] * centre[rows[i]];
    for (Index i = 0; i < n; ++i) {
        double sum = diagonal[i] * c[i];
        for (Index j = 0; j < n; ++j) {
            sum += (gram[i * n + j] - centre[rows[i]] - centre[rows[j]]) * c[j];
            for (Index k = 0; k < rank; ++k) sum -= double(data[rows[i] * rank + k]) * data[rows[j] * rank + k] * c[j];
        }
        expect_near(std::isinf(diagonal[i]) ? c[i] : sum * c[n - 1], i == n - 1, sizeof(T) == 4 ? 1e-6 : 1e-13, "regression", n);
        expect_near(twice[rows[i]], c[i] * inner, 1e-14, "sparse product", n);
    }
}

void check_whitening(const Kernels& kernels, Index n, Index rank, Run run) {
    std::vector<float> lower = random_values<float>(rank * rank), given = random_values<float>(n * rank), x = given;
    for (Index j = 0; j < rank; ++j) lower[j * rank + j] += rank + 1;
    kernels.whiten(x.data(), n, rank, lower.data(), run);
    for (Index i = 0; i < n * rank; ++i)
        for (Index j = i % rank, k = 0; k <= j; ++k) given[i] -= lower[j * rank + k] * x[i - j + k];
    for (const double error : given) expect_near(error, 0, 1e-5, "whitening", n);
}

// The result must solve (C * L L' + D) d = residual + a constant in each group. The last row is not free.
void check_preconditioner(const Kernels& kernels, Index n, Index groups, Index rank, double between, Run run) {
    const std::vector<double> factor = random_values<double>(n * rank), residual = random_values<double>(n);
    const double within = 1 - between * (groups - 1);
    std::vector<double> coefficients(n), weights(n), totals(groups), moments(groups * rank * rank), taken(groups * rank), d(n);
    std::vector<Index> rows(n), group(n, -1);
    for (Index i = 0; i < n; ++i) rows[i] = i;
    for (Index i = 0; i + 1 < n; ++i) {
        const Index g = group[i] = i % groups;
        coefficients[i] = 1, totals[g] += weights[i] = 1 / within;
        for (Index j = 0; j < rank; ++j) taken[g * rank + j] += factor[i * rank + j] / within;
        for (Index j = 0; j < rank * rank; ++j) moments[g * rank * rank + j] += factor[i * rank + j / rank] * factor[i * rank + j % rank];
    }
    for (Index j = 0; j < groups * rank; ++j) taken[j] /= std::sqrt(totals[j / rank]);
    std::vector<double> storage(kernels.woodbury.storage_needed(groups, rank), std::nan(""));
    const Inner inner{groups, rank, within, between, storage.data()};
    kernels.woodbury.factor(inner, moments.data(), taken.data(), 1, run);
    const Remainder remainder{{n, 1, rows.data()}, coefficients.data(), group.data(), weights.data(), totals.data()};
    kernels.factor64.precondition({n, rank, rank, factor.data()}, remainder, inner, residual.data(), d.data(), run);
    std::vector<double> left(n), sums(groups);
    for (Index i = 0; i + 1 < n; ++i) {
        left[i] = within * d[i] - residual[i], sums[group[i]] += d[i];
        for (Index j = 0; j < n * rank; ++j)
            left[i] += (group[i] == group[j / rank] ? within : between) * factor[i * rank + j % rank] * factor[j] * d[j / rank];
        expect_near(left[i], left[group[i]], 1e-8, "the preconditioner", n);
    }
    for (const double sum : sums) expect_near(sum, 0, 1e-10, "the preconditioner's sums", n);
    expect_near(d[n - 1], 0, 0, "the preconditioner on a bound row", n);
}

// Checks the optimality conditions. The last row takes no part.
void check_quadratic(const Kernels& kernels, Index n, Index groups, Run run) {
    const std::vector<double> x = random_values<double>(n), linear = random_values<double>(n);
    std::vector<double> gram(n * n), centre(n, 0.1), diagonal(n, n), upper(n, 3.0 * groups / n), a(n), d(n);
    std::vector<Index> group(n, -1);
    for (Index i = 0; i + 1 < n; ++i) group[i] = i % groups;
    for (Index i = 0; i < n * n; ++i) gram[i] = std::exp(-std::abs(x[i / n] - x[i % n]));
    const double within = groups, scale = 1;
    const Quadratics q{1, n, groups, gram.data(), centre.data(), diagonal.data(), group.data(), &within, -1, &scale};
    Index rounds;
    kernels.quadratic.pivot(q, linear.data(), upper.data(), 40, a.data(), &rounds, run);
    kernels.quadratic.newton(q, linear.data(), d.data(), run);
    for (const bool bounded : {true, false}) {
        const std::vector<double>& solution = bounded ? a : d;
        for (Index g = 0; g < groups; ++g) {
            double sum = 0, can_fall = -1e9, can_rise = 1e9;  // the steepest slopes of rows that may move so
            for (Index i = g; i + 1 < n; i += groups) {
                double slope = n * solution[i] + (bounded ? linear[i] : -linear[i]);
                for (Index j = 0; j < n; ++j) slope += (group[j] == g ? within : -1) * gram[i * n + j] * solution[j];
                if (!bounded || a[i] > 0) can_fall = std::max(can_fall, slope);
                if (!bounded || a[i] < upper[i]) can_rise = std::min(can_rise, slope);
                if (bounded) expect_near(a[i], upper[i] / 2, upper[i] / 2, "bounds", n);
                sum += solution[i];
            }
            expect_near(sum, bounded, 1e-12, "sums", n);
            expect_near(std::max(can_fall - can_rise, 0.0), 0, 1e-11, "optimality", n);
        }
    }
}

// A smooth kernel, a tiny ridge and a tight cap make pivoting stall, so the descent by pairs must find the bounds.
void check_tight_cap(const Kernels& kernels, Index n) {
    std::vector<double> x = random_values<double>(n), linear(n), gram(n * n), centre(n), diagonal(n, 1e-3), upper(n, 1.27 / (n - 1)), a(n);
    std::vector<Index> group(n, 0);
    group[n / 2] = -1;
    for (Index i = 0; i < n * n; ++i) gram[i] = std::exp(-std::pow(x[i / n] - x[i % n], 2));
    for (Index i = 0; i < n; ++i) linear[i] = -std::exp(-std::pow(x[i] - 0.3, 2));
    const double one = 1;
    Index rounds;
    const Quadratics q{1, n, 1, gram.data(), centre.data(), diagonal.data(), group.data(), &one, 0, &one};
    kernels.quadratic.pivot(q, linear.data(), upper.data(), 40, a.data(), &rounds, {});
    double sum = 0, can_fall = -1e9, can_rise = 1e9;
    for (Index i = 0; i < n; ++i) {
        double slope = diagonal[i] * a[i] + linear[i];
        for (Index j = 0; j < n; ++j) slope += gram[i * n + j] * a[j];
        if (a[i] > 0) can_fall = std::max(can_fall, slope);
        if (a[i] < upper[i] && group[i] == 0) can_rise = std::min(can_rise, slope);
        expect_near(a[i], upper[i] / 2, upper[i] / 2, "bounds under a tight cap", n);
        sum += a[i];
    }
    expect_near(sum, 1, 1e-10, "the sum under a tight cap", n);
    expect_near(std::max(can_fall - can_rise, 0.0), 0, 1e-10, "optimality under a tight cap", n);
}

// With H = I and no bound in reach, the optimum is 1 / size - F multipliers, up to a constant in each group.
void check_moments(const Kernels& kernels, Index n, Index groups, Run run) {
    const Index moments = 3;
    std::vector<double> features = random_values<double>(n * moments), zeros(n * n), ones(n, 1), a(n), multipliers(groups * moments);
    const double leeway[] = {0, 0.01, 9};
    std::vector<Index> group(n);
    for (Index i = 0; i < n; ++i) group[i] = i % groups;
    const Quadratics q{1, n, groups, zeros.data(), zeros.data(), ones.data(), group.data(), ones.data(), 0, ones.data(),
                       moments, features.data(), leeway, multipliers.data()};
    Index rounds;
    kernels.quadratic.pivot(q, zeros.data(), ones.data(), 40, a.data(), &rounds, run);
    for (Index g = 0; g < groups; ++g) {
        double means[moments] = {}, level = NAN;
        for (Index i = g; i < n; i += groups) {
            double slope = a[i];
            for (Index j = 0; j < moments; ++j)
                means[j] += a[i] * features[i * moments + j], slope += multipliers[g * moments + j] * features[i * moments + j];
            if (a[i] > 0) expect_near(slope, level = std::isnan(level) ? slope : level, 1e-12, "stationarity", n);
        }
        for (Index j = 0; j < moments; ++j) {
            const double multiplier = multipliers[g * moments + j], end = multiplier ? std::copysign(leeway[j], multiplier) : 0;
            expect_near(means[j], end, multiplier ? 1e-10 : leeway[j], "moments", n);
        }
    }
}

// The value against a plain elimination, and the gradients against its central differences.
void check_likelihood(const Kernels& kernels, Index n) {
    constexpr Index groups = 2, parts = 4, width = 7;
    const PartKind kinds[parts] = {PartKind::linear, PartKind::smooth, PartKind::rough, PartKind::equal};
    const Index widths[parts] = {2, 2, 2, 1};
    std::vector<double> columns = random_values<double>(n * width), scales = random_values<double>(width), noise(n, 0.5);
    const std::vector<double> member = random_values<double>(n * groups), y = random_values<double>(n);
    std::vector<double> mixes;
    for (Index part = 0; part < parts; ++part) mixes.insert(mixes.end(), {1.0 + part, 0.3, 0.3, 0.7});
    for (Index i = 0; i < n; ++i) columns[i * width + width - 1] = i % 3;
    const auto plain = [&] {
        std::vector<double> a(n * n), rest = y;
        for (Index i = 0; i < n; ++i) {
            a[i * n + i] = noise[i];
            for (Index j = 0; j < n; ++j)
                for (Index part = 0, k = 0; part < parts; ++part) {
                    double inner = 0, squares = 0, mix = 0;
                    for (const Index end = k + widths[part]; k < end; ++k) {
                        const double u = scales[k] * columns[i * width + k], v = scales[k] * columns[j * width + k];
                        inner += u * v, squares += (u - v) * (u - v);
                    }
                    for (Index g = 0; g < 4; ++g) mix += member[2 * i + g / 2] * mixes[4 * part + g] * member[2 * j + g % 2];
                    const double r = std::sqrt(squares);
                    const double values[] = {inner, (1 + r + squares / 3) * std::exp(-r), std::exp(-r), double(i % 3 == j % 3)};
                    a[i * n + j] += mix * values[part];
                }
        }
        double value = 0;
        for (Index k = 0; k < n; ++k) {
            value += (std::log(a[k * n + k]) + rest[k] * rest[k] / a[k * n + k]) / 2;
            for (Index i = k + 1; i < n; ++i) {
                const double factor = a[i * n + k] / a[k * n + k];
                rest[i] -= factor * rest[k];
                for (Index j = k; j < n; ++j) a[i * n + j] -= factor * a[k * n + j];
            }
        }
        return value;
    };
    const auto slope = [&](double& entry) {
        const double before = entry, up = (entry = before + 1e-5, plain()), down = (entry = before - 1e-5, plain());
        entry = before;
        return (up - down) / 2e-5;
    };
    std::vector<double> in_scales(width), in_mixes(mixes.size()), in_noise(n);
    const Regression model{n,           groups,       parts,        width,         kinds,        widths,
                           columns.data(), scales.data(), mixes.data(), member.data(), noise.data(), y.data()};
    const RegressionSlopes slopes{in_scales.data(), in_mixes.data(), in_noise.data()};
    expect_near(kernels.likelihood(model, slopes), plain(), 1e-8, "likelihood", n);
    for (Index k = 0; k < width; ++k) expect_near(in_scales[k], scales[k] * slope(scales[k]), 1e-5, "slope in a scale", n);
    for (const Index k : {0, 7, 8, 15}) expect_near(in_mixes[k], slope(mixes[k]), 1e-5, "slope in a mix", n);
    expect_near(in_noise[n - 1], slope(noise[n - 1]), 1e-5, "slope in the noise", n);
    noise[0] = -1e3;
    expect_near(std::isnan(kernels.likelihood(model, slopes)), 1, 0, "an indefinite covariance", n);
}

// After one step, Adam's mean holds the gradient.
void check_network(const Kernels& kernels, Index batch, Run run) {
    constexpr Index fits = 2, depth = 3, n = 9, parameters = 4 * 2 + 3 * 5 + 6;
    const Index widths[] = {3, 2, 5, 1};
    const std::vector<float> columns = random_values<float>(3 * n), y = random_values<float>(n), ones(n, 1), decays(parameters, 0);
    std::vector<float> vectors = random_values<float>(fits * parameters), mean(vectors.size()), square(vectors.size());
    std::vector<double> last(vectors.end() - parameters, vectors.end());
    std::vector<Index> rows(fits * batch);
    for (Index& row : rows) row = generator() % n;
    const auto loss = [&] {
        double total = 0;
        for (auto row = rows.end() - batch; row != rows.end(); ++row) {
            std::vector<double> values(&columns[3 * *row], &columns[3 * *row] + 3);
            const double* weight = last.data();
            for (Index layer = 0; layer < depth; ++layer) {
                std::vector<double> next(widths[layer + 1]);
                values.push_back(1);
                for (const double value : values)
                    for (double& sum : next) sum += value * *weight++;
                for (double& sum : next) sum /= layer == 1 ? 1 + std::exp(-sum) : 1;
                values = next;
            }
            total += std::pow(values[0] - y[*row], 2) / 2 / batch;
        }
        return total;
    };
    const double rate = 0.1, penalties[fits] = {};
    const Networks model{fits, depth, parameters, batch, widths, Link::identity, columns.data(), y.data(), ones.data(), decays.data(), vectors.data()};
    kernels.train_networks(model, {1, rows.data(), &rate, penalties}, {0.5, 0.9, 1e-8, 0, mean.data(), square.data()}, run);
    for (Index p = 0; p < parameters; ++p) {
        const double before = last[p], up = (last[p] = before + 1e-5, loss()), down = (last[p] = before - 1e-5, loss());
        last[p] = before;
        expect_near(2 * mean[parameters + p], (up - down) / 2e-5, 1e-5, "a network's gradient", batch);
    }
}

}  // namespace

int main() {
    for (int position = 0; const Kernels* kernels = supported_kernels(position); ++position) {
        build_name = kernels->name;
        for (const Index n : {1, 2, 3, 7, 8, 9, 23, 25, 31, 33, 63, 64, 65, 129, 257}) {
            const Run run{1 + int(n % 3)};
            for (int family = 0; family < 7; ++family) {
                for (const Index m : {Index(0), 1 + n * 5 % 67}) {
                    const Index batch = n < 10 ? 13 : 1 + (n < 70), width = n < 40 ? 1 + n * 7 % 37 : n == 65 ? 32 : 1 + n % 4;
                    check_gram(kernels->f32, Family(family), batch, n, m, width, false, run);
                    check_gram(kernels->f64, Family(family), batch, n, m, width, false, run);
                    if (n > 65 || (n + family) % 3) continue;
                    check_gram(kernels->f32, Family(family), batch, n, m, width + dose_columns, true, run);
                    check_gram(kernels->f64, Family(family), batch, n, m, width + dose_columns, true, run);
                }
            }
            for (const int levels : {1, 3, 100000}) check_median(kernels->f32, n, levels, run), check_median(kernels->f64, n, levels, run);
            for (const Index rank : {1, 7, 24, 49}) check_factor(kernels->factor32, n, rank, run), check_factor(kernels->factor64, n, rank, run);
            for (const Index count : {1, 23, 32}) check_neighbours(*kernels, n, count, run);
            for (const Index rank : {0, 7, 49}) {
                if (n < 40) check_regression(*kernels, kernels->factor32, n, rank, run);
                if (n < 40) check_regression(*kernels, kernels->factor64, n, rank, run);
            }
            if (n < 70) check_likelihood(*kernels, n);
            check_network(*kernels, n, run);
            if (n > 20) check_tight_cap(*kernels, n);
            for (const Index rank : {1, 7, 24, 49}) {
                check_whitening(*kernels, n, rank, run);
                for (Index groups = 1; groups <= 4 && groups < n && n < 70; ++groups)
                    check_preconditioner(*kernels, n, groups, rank, -double((n + groups) % 3 > 0), run);
            }
            for (Index groups = 1; groups <= 3 && 2 * groups < n; ++groups) check_quadratic(*kernels, n, groups, run);
            for (Index groups = 1; groups <= 3 && 20 * groups < n; ++groups) check_moments(*kernels, n, groups, run);
        }
        std::printf("%s passed\n", build_name);
    }
    std::printf("%ld checks\n", checks);
    return checks == 0;
}
