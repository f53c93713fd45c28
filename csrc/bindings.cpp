// The module torchcfd._native. It takes NumPy views of tensors, so it does not depend on libtorch.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>

#include <chrono>
#include <initializer_list>
#include <string>

#include "api.h"

namespace nb = nanobind;
using namespace torchcfd;

namespace {

template <class T, int Dimensions>
using Array = nb::ndarray<T, nb::ndim<Dimensions>, nb::c_contig, nb::device::cpu>;

template <class A>
void expect_shape(const A& array, std::initializer_list<Index> shape) {
    size_t axis = 0;
    for (const Index size : shape)
        if (Index(array.shape(axis++)) != size) throw nb::value_error("the arrays' shapes do not match");
}

using Clock = std::chrono::steady_clock;
thread_local Clock::time_point last_poll;

// Lets Ctrl-C through. Taking the GIL is slow, so it looks only now and then.
bool interrupted() {
    if (Clock::now() - last_poll < std::chrono::milliseconds(100)) return false;
    last_poll = Clock::now();
    nb::gil_scoped_acquire gil;
    return PyErr_CheckSignals() != 0;
}

template <class Job>
void run_without_gil(int threads, const Job& job) {
    bool finished;
    last_poll = Clock::now();
    {
        nb::gil_scoped_release released;
        finished = job(Run{threads < 1 ? 1 : threads, interrupted});
    }
    if (!finished) throw nb::python_error();
}

Family family_named(const std::string& name) {
    int position = 0;
    for (const char* known : {"energy", "gaussian", "laplacian", "matern", "student", "cosine", "manhattan"}) {
        if (name == known) return Family(position);
        ++position;
    }
    throw nb::value_error("unknown formula");
}

template <class T>
Pairs<T> pairs_of(const std::string& family, int degree, const Array<const T, 3>& x, const Array<const T, 3>& y) {
    if (degree < 0 || degree > max_degree) throw nb::value_error("the polynomial's degree is out of range");
    const std::string plain = family.substr(0, family.find("*dose"));
    Pairs<T> pairs{family_named(plain), degree,   Index(x.shape(0)), Index(x.shape(1)),
                   Index(y.shape(1)),   Index(x.shape(2)), x.data(), y.data()};
    pairs.dosed = plain != family;
    if (pairs.dosed && pairs.width < dose_columns) throw nb::value_error("the points lack the columns of a dose");
    expect_shape(y, {pairs.batch, pairs.m, pairs.width});
    return pairs;
}

// Without noconvert, a mismatched array would be copied, and results written into the copy.
#define EXACT(name) nb::arg(name).noconvert()

template <class T>
void bind_gram(nb::class_<Kernels>& binding, GramKernels<T> Kernels::*gram) {
    using In = Array<const T, 3>;
    using Out = Array<T, 3>;
    binding.def(
        "product",
        [gram](const Kernels& self, const std::string& family, int degree, In x, In y, In v, Out out, Index share, Index shares,
               int threads) {
            if (share < 0 || share >= shares) throw nb::value_error("the share is out of range");
            Pairs<T> pairs = pairs_of<T>(family, degree, x, y);
            pairs.share = share, pairs.shares = shares;
            const Index columns = v.shape(2);
            expect_shape(v, {pairs.batch, pairs.m});
            expect_shape(out, {pairs.batch, pairs.n, columns});
            run_without_gil(threads, [&](Run run) { return (self.*gram).product(pairs, v.data(), columns, out.data(), run); });
        },
        nb::arg("family"), nb::arg("degree"), EXACT("x"), EXACT("y"), EXACT("v"), EXACT("out"), nb::arg("share"),
        nb::arg("shares"), nb::arg("threads"));
    binding.def(
        "matrix",
        [gram](const Kernels& self, const std::string& family, int degree, In x, In y, Out out, int threads) {
            const Pairs<T> pairs = pairs_of<T>(family, degree, x, y);
            expect_shape(out, {pairs.batch, pairs.n, pairs.m});
            run_without_gil(threads, [&](Run run) { return (self.*gram).matrix(pairs, out.data(), run); });
        },
        nb::arg("family"), nb::arg("degree"), EXACT("x"), EXACT("y"), EXACT("out"), nb::arg("threads"));
    binding.def(
        "gradient",
        [gram](const Kernels& self, const std::string& family, int degree, In x, In y, In u, In v, Out out, int threads) {
            const Pairs<T> pairs = pairs_of<T>(family, degree, x, y);
            const Index columns = v.shape(2);
            expect_shape(u, {pairs.batch, pairs.n, columns});
            expect_shape(v, {pairs.batch, pairs.m});
            expect_shape(out, {pairs.batch, pairs.n, pairs.width});
            run_without_gil(threads, [&](Run run) {
                return (self.*gram).gradient(pairs, u.data(), v.data(), columns, out.data(), run);
            });
        },
        nb::arg("family"), nb::arg("degree"), EXACT("x"), EXACT("y"), EXACT("u"), EXACT("v"), EXACT("out"),
        nb::arg("threads"));
    binding.def(
        "middle_pairs",
        [gram](const Kernels& self, In negated, Array<const bool, 2> counted, Array<Index, 3> out, int threads) {
            const Index batch = counted.shape(0), n = counted.shape(1);
            expect_shape(negated, {batch, n, n});
            expect_shape(out, {batch, 2, 2});
            run_without_gil(threads, [&](Run run) {
                return (self.*gram).middle_pairs(negated.data(), counted.data(), batch, n, out.data(), run);
            });
        },
        EXACT("negated"), EXACT("counted"), EXACT("out"), nb::arg("threads"));
    binding.def(
        "bracket",
        [gram](const Kernels& self, Array<const T, 2> negated, double low, double high, Array<Index, 1> counts,
               Array<Index, 1> places, int) {
            expect_shape(counts, {3});
            expect_shape(places, {Index(negated.size())});
            (self.*gram).bracket(negated.data(), negated.shape(0), negated.shape(1), T(low), T(high), counts.data(), places.data());
        },
        EXACT("negated"), nb::arg("low"), nb::arg("high"), EXACT("counts"), EXACT("places"), nb::arg("threads"));
}

using Matrices = Array<const double, 3>;
using Rows = Array<const double, 2>;
using Numbers = Array<const double, 1>;
using Groups = Array<const Index, 2>;

// The factor is the first `rank` columns of the array.
template <class T>
Factor<T> factor_of(const Array<const T, 2>& array, size_t rank) {
    if (rank > array.shape(1)) throw nb::value_error("the factor has too few columns");
    return {Index(array.shape(0)), Index(rank), Index(array.shape(1)), array.data()};
}

template <class A>
void expect_rows(const A& array, Index n) {
    const Index* rows = array.data();
    bool outside = false;
    for (size_t i = 0, size = array.size(); i < size; ++i) outside |= std::uint64_t(rows[i]) >= std::uint64_t(n);
    if (outside) throw nb::value_error("a row is out of range");
}

Sets sets_of(const Groups& rows, Index n) {
    expect_rows(rows, n);
    return {Index(rows.shape(0)), Index(rows.shape(1)), rows.data()};
}

using Vector = Array<double, 1>;

Inner inner_of(const Kernels& self, Index groups, Index rank, double within, double between, const Vector& storage) {
    if (groups < 1 || rank < 1) throw nb::value_error("the inner matrix is empty");
    expect_shape(storage, {self.woodbury.storage_needed(groups, rank)});
    return {groups, rank, within, between, storage.data()};
}

#define INNER_ARGUMENTS nb::arg("within"), nb::arg("between"), EXACT("storage")

void bind_woodbury(nb::class_<Kernels>& binding) {
    binding.def("woodbury_storage", [](const Kernels& self, Index groups, Index rank) { return self.woodbury.storage_needed(groups, rank); });
    binding.def(
        "factor_woodbury",
        [](const Kernels& self, double within, double between, Vector storage, Matrices moments, Matrices taken, int threads) {
            const Inner inner = inner_of(self, moments.shape(0), moments.shape(1), within, between, storage);
            const Index constraints = taken.shape(1);
            expect_shape(moments, {inner.groups, inner.rank, inner.rank});
            expect_shape(taken, {inner.groups, constraints, inner.rank});
            run_without_gil(threads, [&](Run run) { return self.woodbury.factor(inner, moments.data(), taken.data(), constraints, run); });
        },
        INNER_ARGUMENTS, EXACT("moments"), EXACT("taken"), nb::arg("threads"));
    binding.def(
        "solve_woodbury",
        [](const Kernels& self, double within, double between, Vector storage, Array<double, 2> loads, int) {
            self.woodbury.solve(inner_of(self, loads.shape(0), loads.shape(1), within, between, storage), loads.data());
        },
        INNER_ARGUMENTS, EXACT("loads"), nb::arg("threads"));
    binding.def(
        "whiten",
        [](const Kernels& self, Array<float, 2> data, Array<const float, 2> lower, int threads) {
            const Index rank = data.shape(1);
            expect_shape(lower, {rank, rank});
            run_without_gil(threads, [&](Run run) { return self.whiten(data.data(), data.shape(0), rank, lower.data(), run); });
        },
        EXACT("data"), EXACT("lower"), nb::arg("threads"));
}

template <class T>
void bind_factor(nb::class_<Kernels>& binding, FactorKernels<T> Kernels::*kernels) {
    using In = Array<const T, 2>;
    using Out = Array<double, 2>;
    binding.def(
        "project",
        [kernels](const Kernels& self, In array, Rows v, Out out, int threads) {
            const Factor<T> f = factor_of(array, out.shape(1));
            expect_shape(v, {f.n, Index(out.shape(0))});
            run_without_gil(threads, [&](Run run) { return (self.*kernels).project(f, v.data(), v.shape(1), out.data(), run); });
        },
        EXACT("factor"), EXACT("v"), EXACT("out"), nb::arg("threads"));
    binding.def(
        "expand",
        [kernels](const Kernels& self, In array, Rows c, Out out, int threads) {
            const Factor<T> f = factor_of(array, c.shape(1));
            expect_shape(out, {f.n, Index(c.shape(0))});
            run_without_gil(threads, [&](Run run) { return (self.*kernels).expand(f, c.data(), c.shape(0), out.data(), run); });
        },
        EXACT("factor"), EXACT("c"), EXACT("out"), nb::arg("threads"));
    binding.def(
        "moments",
        [kernels](const Kernels& self, In array, Groups rows, Rows coefficients, Out out, int threads) {
            const Factor<T> f = factor_of(array, out.shape(0));
            const Sets sets = sets_of(rows, f.n);
            expect_shape(coefficients, {sets.count, sets.size});
            expect_shape(out, {f.rank, f.rank});
            run_without_gil(threads, [&](Run run) { return (self.*kernels).moments(f, sets, coefficients.data(), out.data(), run); });
        },
        EXACT("factor"), EXACT("rows"), EXACT("coefficients"), EXACT("out"), nb::arg("threads"));
    binding.def(
        "regress",
        [kernels](const Kernels& self, In array, Groups rows, Matrices gram, Numbers centre, Rows diagonal, Out out, int threads) {
            const Factor<T> f = factor_of(array, array.shape(1));
            const Sets sets = sets_of(rows, f.n);
            expect_shape(gram, {sets.count, sets.size, sets.size});
            expect_shape(centre, {f.n});
            expect_shape(diagonal, {sets.count, sets.size});
            expect_shape(out, {sets.count, sets.size});
            run_without_gil(threads, [&](Run run) {
                return (self.*kernels).regress(f, sets, gram.data(), centre.data(), diagonal.data(), out.data(), run);
            });
        },
        EXACT("factor"), EXACT("rows"), EXACT("gram"), EXACT("centre"), EXACT("diagonal"), EXACT("out"), nb::arg("threads"));
    binding.def(
        "precondition",
        [kernels](const Kernels& self, In array, Index rank, Groups rows, Rows coefficients, Array<const Index, 1> group,
                  Numbers weights, Numbers totals, double within, double between, Vector storage, Numbers residual, Vector out,
                  int threads) {
            const Factor<T> f = factor_of(array, rank);
            const Inner inner = inner_of(self, totals.shape(0), rank, within, between, storage);
            const Remainder remainder{sets_of(rows, f.n), coefficients.data(), group.data(), weights.data(), totals.data()};
            expect_shape(coefficients, {remainder.sets.count, remainder.sets.size});
            for (const Numbers& numbers : {weights, residual}) expect_shape(numbers, {f.n});
            expect_shape(group, {f.n});
            expect_shape(out, {f.n});
            for (Index i = 0; i < f.n; ++i)
                if (remainder.group[i] >= inner.groups) throw nb::value_error("a group is out of range");
            run_without_gil(threads, [&](Run run) { return (self.*kernels).precondition(f, remainder, inner, residual.data(), out.data(), run); });
        },
        EXACT("factor"), nb::arg("rank"), EXACT("rows"), EXACT("coefficients"), EXACT("group"), EXACT("weights"), EXACT("totals"),
        INNER_ARGUMENTS, EXACT("residual"), EXACT("out"), nb::arg("threads"));
}

void bind_neighbours(nb::class_<Kernels>& binding) {
    binding.def(
        "nearest_earlier",
        [](const Kernels& self, Array<const float, 2> x, Array<Index, 2> out, int threads) {
            const Index n = x.shape(0), count = out.shape(1);
            expect_shape(out, {n});
            if (count < 1 || count > max_neighbours) throw nb::value_error("the number of neighbours is out of range");
            run_without_gil(threads, [&](Run run) { return self.nearest_earlier(x.data(), n, x.shape(1), count, out.data(), run); });
        },
        EXACT("x"), EXACT("out"), nb::arg("threads"));
    binding.def(
        "apply_twice",
        [](const Kernels& self, Groups rows, Rows coefficients, Numbers v, Array<double, 1> out, int) {
            const Index n = v.shape(0);
            const Sets sets = sets_of(rows, n);
            expect_shape(coefficients, {sets.count, sets.size});
            expect_shape(out, {n});
            self.apply_twice(sets, coefficients.data(), v.data(), n, out.data());
        },
        EXACT("rows"), EXACT("coefficients"), EXACT("v"), EXACT("out"), nb::arg("threads"));
}

Quadratics quadratics_of(Matrices gram, Rows centre, Rows diagonal, Groups group, Numbers within, double between,
                         Numbers scale) {
    const Index batch = gram.shape(0), n = gram.shape(1);
    expect_shape(gram, {batch, n, n});
    for (const Rows& rows : {centre, diagonal}) expect_shape(rows, {batch, n});
    for (const Numbers& numbers : {within, scale}) expect_shape(numbers, {batch});
    expect_shape(group, {batch, n});
    Index groups = 0;
    for (Index i = 0; i < batch * n; ++i)
        if (group.data()[i] >= groups) groups = group.data()[i] + 1;
    return {batch, n, groups, gram.data(), centre.data(), diagonal.data(), group.data(), within.data(), between, scale.data()};
}

#define QUADRATIC_ARGUMENTS \
    EXACT("gram"), EXACT("centre"), EXACT("diagonal"), EXACT("group"), EXACT("within"), nb::arg("between"), EXACT("scale")

void pivot(const Kernels& self, const Quadratics& q, Rows linear, Rows upper, Index max_rounds, Array<double, 2> out,
           Array<Index, 1> rounds, int threads) {
    for (const Rows& rows : {linear, upper}) expect_shape(rows, {q.batch, q.n});
    expect_shape(out, {q.batch, q.n});
    expect_shape(rounds, {q.batch});
    run_without_gil(threads, [&](Run run) {
        return self.quadratic.pivot(q, linear.data(), upper.data(), max_rounds, out.data(), rounds.data(), run);
    });
}

void newton(const Kernels& self, const Quadratics& q, Rows rhs, Array<double, 2> out, int threads) {
    expect_shape(rhs, {q.batch, q.n});
    expect_shape(out, {q.batch, q.n});
    run_without_gil(threads, [&](Run run) { return self.quadratic.newton(q, rhs.data(), out.data(), run); });
}

Quadratics with_moments(Quadratics q, Matrices features, Rows leeway, Array<double, 3> multipliers) {
    if (Index(multipliers.shape(1)) < q.groups) throw nb::value_error("a group has no multipliers");
    q.groups = multipliers.shape(1), q.moments = features.shape(2);
    q.features = features.data(), q.leeway = leeway.data(), q.multipliers = multipliers.data();
    expect_shape(features, {q.batch, q.n});
    expect_shape(leeway, {q.batch, q.moments});
    expect_shape(multipliers, {q.batch, q.groups, q.moments});
    return q;
}

void bind_quadratic(nb::class_<Kernels>& binding) {
    binding.def(
        "pivot_with_moments",
        [](const Kernels& self, Matrices gram, Rows centre, Rows diagonal, Groups group, Numbers within, double between,
           Numbers scale, Rows linear, Rows upper, Index max_rounds, Array<double, 2> out, Array<Index, 1> rounds,
           Matrices features, Rows leeway, Array<double, 3> multipliers, int threads) {
            const Quadratics q = quadratics_of(gram, centre, diagonal, group, within, between, scale);
            pivot(self, with_moments(q, features, leeway, multipliers), linear, upper, max_rounds, out, rounds, threads);
        },
        QUADRATIC_ARGUMENTS, EXACT("linear"), EXACT("upper"), nb::arg("max_rounds"), EXACT("out"), EXACT("rounds"),
        EXACT("features"), EXACT("leeway"), EXACT("multipliers"), nb::arg("threads"));
    binding.def(
        "pivot",
        [](const Kernels& self, Matrices gram, Rows centre, Rows diagonal, Groups group, Numbers within, double between,
           Numbers scale, Rows linear, Rows upper, Index max_rounds, Array<double, 2> out, Array<Index, 1> rounds,
           int threads) {
            const Quadratics q = quadratics_of(gram, centre, diagonal, group, within, between, scale);
            pivot(self, q, linear, upper, max_rounds, out, rounds, threads);
        },
        QUADRATIC_ARGUMENTS, EXACT("linear"), EXACT("upper"), nb::arg("max_rounds"), EXACT("out"), EXACT("rounds"),
        nb::arg("threads"));
    binding.def(
        "newton",
        [](const Kernels& self, Matrices gram, Rows centre, Rows diagonal, Groups group, Numbers within, double between,
           Numbers scale, Rows rhs, Array<double, 2> out, int threads) {
            newton(self, quadratics_of(gram, centre, diagonal, group, within, between, scale), rhs, out, threads);
        },
        QUADRATIC_ARGUMENTS, EXACT("rhs"), EXACT("out"), nb::arg("threads"));
    binding.def(
        "newton_with_moments",
        [](const Kernels& self, Matrices gram, Rows centre, Rows diagonal, Groups group, Numbers within, double between,
           Numbers scale, Rows rhs, Array<double, 2> out, Matrices features, Rows leeway, Array<double, 3> multipliers,
           int threads) {
            const Quadratics q = quadratics_of(gram, centre, diagonal, group, within, between, scale);
            newton(self, with_moments(q, features, leeway, multipliers), rhs, out, threads);
        },
        QUADRATIC_ARGUMENTS, EXACT("rhs"), EXACT("out"), EXACT("features"), EXACT("leeway"), EXACT("multipliers"),
        nb::arg("threads"));
}

void bind_likelihood(nb::class_<Kernels>& binding) {
    using Integers = Array<const Index, 1>;
    binding.def(
        "likelihood",
        [](const Kernels& self, Integers kinds, Integers widths, Rows columns, Numbers scales, Matrices mixes, Rows member,
           Numbers noise, Numbers y, Array<double, 1> value, Array<double, 1> in_log_scales, Array<double, 3> in_mixes,
           Array<double, 1> in_noise, int) {
            const Index n = member.shape(0), groups = member.shape(1), parts = kinds.shape(0), width = scales.shape(0);
            expect_shape(widths, {parts});
            expect_shape(columns, {n, width});
            expect_shape(mixes, {parts, groups, groups});
            for (const Numbers& numbers : {noise, y}) expect_shape(numbers, {n});
            expect_shape(value, {1});
            expect_shape(in_log_scales, {width});
            expect_shape(in_mixes, {parts, groups, groups});
            expect_shape(in_noise, {n});
            Index left = width;
            for (Index part = 0; part < parts; left -= widths(part++)) {
                if (kinds(part) < 0 || kinds(part) > Index(PartKind::equal)) throw nb::value_error("unknown kind of part");
                if (widths(part) < 0 || widths(part) > left) throw nb::value_error("the parts have too few columns");
            }
            if (left) throw nb::value_error("the parts have too many columns");
            const Regression regression{n, groups, parts, width, reinterpret_cast<const PartKind*>(kinds.data()), widths.data(),
                                        columns.data(), scales.data(), mixes.data(), member.data(), noise.data(), y.data()};
            nb::gil_scoped_release released;
            value(0) = self.likelihood(regression, {in_log_scales.data(), in_mixes.data(), in_noise.data()});
        },
        EXACT("kinds"), EXACT("widths"), EXACT("columns"), EXACT("scales"), EXACT("mixes"), EXACT("member"), EXACT("noise"),
        EXACT("y"), EXACT("value"), EXACT("in_log_scales"), EXACT("in_mixes"), EXACT("in_noise"), nb::arg("threads"));
}

void bind_networks(nb::class_<Kernels>& binding) {
    using Floats = Array<const float, 1>;
    using State = Array<float, 2>;
    binding.def(
        "train_networks",
        [](const Kernels& self, Array<const Index, 1> widths, Index link, Array<const float, 2> columns, Floats y, Floats weights,
           Floats decays, Array<const Index, 3> rows, Numbers rates, Rows penalties, double momentum, double memory, double floor,
           Index taken, State mean, State square, State vectors, int threads) {
            const Index depth = Index(widths.shape(0)) - 1, n = y.shape(0), steps = rows.shape(0), fits = rows.shape(1);
            if (depth < 1 || widths(depth) != 1) throw nb::value_error("the last layer must have one output");
            if (link < 0 || link > Index(Link::log)) throw nb::value_error("unknown link");
            Index parameters = 0;
            for (Index layer = 0; layer < depth; ++layer) {
                if (widths(layer) < 1) throw nb::value_error("a layer has no inputs");
                parameters += (widths(layer) + 1) * widths(layer + 1);
            }
            expect_shape(columns, {n, widths(0)});
            expect_shape(weights, {n});
            expect_shape(decays, {parameters});
            expect_shape(rates, {steps});
            expect_shape(penalties, {steps, fits});
            for (const State& state : {mean, square, vectors}) expect_shape(state, {fits, parameters});
            expect_rows(rows, n);
            const Networks model{fits,           depth,    parameters,     Index(rows.shape(2)), widths.data(), Link(link),
                                 columns.data(), y.data(), weights.data(), decays.data(),        vectors.data()};
            const Schedule schedule{steps, rows.data(), rates.data(), penalties.data()};
            const Adam adam{momentum, memory, floor, taken, mean.data(), square.data()};
            run_without_gil(threads, [&](Run run) { return self.train_networks(model, schedule, adam, run); });
        },
        EXACT("widths"), nb::arg("link"), EXACT("columns"), EXACT("y"), EXACT("weights"), EXACT("decays"), EXACT("rows"),
        EXACT("rates"), EXACT("penalties"), nb::arg("momentum"), nb::arg("memory"), nb::arg("floor"), nb::arg("taken"),
        EXACT("mean"), EXACT("square"), EXACT("vectors"), nb::arg("threads"));
}

}  // namespace

NB_MODULE(_native, module) {
    nb::class_<Kernels> binding(module, "Kernels");
    binding.def_prop_ro("name", [](const Kernels& self) { return self.name; });
    binding.def("fma_burst", [](const Kernels& self, Index steps, int threads) {
        return self.fma_burst(steps, Run{threads < 1 ? 1 : threads});
    });
    bind_gram<float>(binding, &Kernels::f32);
    bind_gram<double>(binding, &Kernels::f64);
    bind_factor<float>(binding, &Kernels::factor32);
    bind_factor<double>(binding, &Kernels::factor64);
    bind_woodbury(binding);
    bind_neighbours(binding);
    bind_quadratic(binding);
    bind_likelihood(binding);
    bind_networks(binding);
    module.def("supported", [] {
        nb::list builds;
        for (int i = 0; supported_kernels(i); ++i) builds.append(nb::cast(supported_kernels(i), nb::rv_policy::reference));
        return builds;
    });
    nb::set_leak_warnings(false);  // the builds are static, and cached for the life of the process
}
