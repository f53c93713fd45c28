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
    const Pairs<T> pairs{family_named(family), degree,   Index(x.shape(0)), Index(x.shape(1)),
                         Index(y.shape(1)),    Index(x.shape(2)), x.data(), y.data()};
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
        [gram](const Kernels& self, const std::string& family, int degree, In x, In y, In v, Out out, int threads) {
            const Pairs<T> pairs = pairs_of<T>(family, degree, x, y);
            const Index columns = v.shape(2);
            expect_shape(v, {pairs.batch, pairs.m});
            expect_shape(out, {pairs.batch, pairs.n, columns});
            run_without_gil(threads, [&](Run run) { return (self.*gram).product(pairs, v.data(), columns, out.data(), run); });
        },
        nb::arg("family"), nb::arg("degree"), EXACT("x"), EXACT("y"), EXACT("v"), EXACT("out"), nb::arg("threads"));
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
        [kernels](const Kernels& self, In array, Array<const Index, 1> rows, Numbers weights, Out out, int threads) {
            const Factor<T> f = factor_of(array, out.shape(0));
            const Index count = rows.shape(0);
            expect_shape(weights, {count});
            expect_shape(out, {f.rank, f.rank});
            for (Index i = 0; i < count; ++i)
                if (rows.data()[i] < 0 || rows.data()[i] >= f.n) throw nb::value_error("a row is out of range");
            run_without_gil(threads, [&](Run run) {
                return (self.*kernels).moments(f, rows.data(), weights.data(), count, out.data(), run);
            });
        },
        EXACT("factor"), EXACT("rows"), EXACT("weights"), EXACT("out"), nb::arg("threads"));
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

void bind_quadratic(nb::class_<Kernels>& binding) {
    binding.def(
        "pivot",
        [](const Kernels& self, Matrices gram, Rows centre, Rows diagonal, Groups group, Numbers within, double between,
           Numbers scale, Rows linear, Rows upper, Index max_rounds, Array<double, 2> out, Array<Index, 1> rounds,
           int threads) {
            const Quadratics q = quadratics_of(gram, centre, diagonal, group, within, between, scale);
            for (const Rows& rows : {linear, upper}) expect_shape(rows, {q.batch, q.n});
            expect_shape(out, {q.batch, q.n});
            expect_shape(rounds, {q.batch});
            run_without_gil(threads, [&](Run run) {
                return self.quadratic.pivot(q, linear.data(), upper.data(), max_rounds, out.data(), rounds.data(), run);
            });
        },
        QUADRATIC_ARGUMENTS, EXACT("linear"), EXACT("upper"), nb::arg("max_rounds"), EXACT("out"), EXACT("rounds"),
        nb::arg("threads"));
    binding.def(
        "newton",
        [](const Kernels& self, Matrices gram, Rows centre, Rows diagonal, Groups group, Numbers within, double between,
           Numbers scale, Rows rhs, Array<double, 2> out, int threads) {
            const Quadratics q = quadratics_of(gram, centre, diagonal, group, within, between, scale);
            expect_shape(rhs, {q.batch, q.n});
            expect_shape(out, {q.batch, q.n});
            run_without_gil(threads, [&](Run run) { return self.quadratic.newton(q, rhs.data(), out.data(), run); });
        },
        QUADRATIC_ARGUMENTS, EXACT("rhs"), EXACT("out"), nb::arg("threads"));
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
    binding.def(
        "substitute",
        [](const Kernels& self, Rows upper, bool transposed, Array<double, 1> x, int) {
            const Index size = x.shape(0);
            expect_shape(upper, {size, size});
            self.substitute(upper.data(), size, transposed, x.data());
        },
        EXACT("upper"), nb::arg("transposed"), EXACT("x"), nb::arg("threads"));
    bind_quadratic(binding);
    module.def("supported", [] {
        nb::list builds;
        for (int i = 0; supported_kernels(i); ++i) builds.append(nb::cast(supported_kernels(i), nb::rv_policy::reference));
        return builds;
    });
    nb::set_leak_warnings(false);  // the builds are static, and cached for the life of the process
}
