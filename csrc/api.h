// What the kernels offer, in plain types. All arrays are contiguous and row-major.
#pragma once

#include <cstdint>

namespace torchcfd {

using Index = std::int64_t;

// The functions of torchcfd/kernels/formulas.py, on points that are already scaled.
enum class Family { energy, gaussian, laplacian, matern, student, cosine, manhattan };

constexpr int max_degree = 20, max_neighbours = 32, dose_columns = 4;

// How a call may run. `interrupted`, if given, is polled from the calling thread alone.
struct Run {
    int threads = 1;
    bool (*interrupted)() = nullptr;
};

// All pairs between x (batch, n, width) and y (batch, m, width).
template <class T>
struct Pairs {
    Family family;
    int degree;  // of the polynomial, for matern and student
    Index batch, n, m, width;
    const T* x;
    const T* y;
    // A product adds up only this share of the pairs, so that all the shares' results add up to the whole.
    Index share = 0, shares = 1;
    // The points end in (u, dose, w, t), and an entry is (k - u - u') (-|dose - dose'| - w - w') - t - t'.
    bool dosed = false;
};

// Each function returns false if it was interrupted.
template <class T>
struct GramKernels {
    // out (batch, n, columns) = K v, for v (batch, m, columns). Halves the work if x and y are one array.
    bool (*product)(const Pairs<T>&, const T* v, Index columns, T* out, Run);
    // out (batch, n, m) = K.
    bool (*matrix)(const Pairs<T>&, T* out, Run);
    // out (batch, n, width) = the gradient in x of sum(u * (K v)), for u (batch, n, columns).
    bool (*gradient)(const Pairs<T>&, const T* u, const T* v, Index columns, T* out, Run);
    // out (batch, 2, 2) = the two middle pairs of counted rows, by the non-zero entries of a (batch, n, n)
    // array of negated distances. Zeros if there are none.
    bool (*middle_pairs)(const T* negated, const bool* counted, Index batch, Index n, Index* out, Run);
    // Of the negated distances above the diagonal of (rows, columns): counts (3) = how many are not zero, how
    // many are above `low`, and how many of those are below `high`. `places` gets the flat indices of the last.
    void (*bracket)(const T* negated, Index rows, Index columns, T low, T high, Index* counts, Index* places);
};

// A matrix L (n, rank) whose rows start `stride` entries apart.
template <class T>
struct Factor {
    Index n, rank, stride;
    const T* data;
};

// `count` sets of `size` row numbers each.
struct Sets {
    Index count, size;
    const Index* rows;
};

// Woodbury's inner matrix for groups that are coupled as in `Quadratics`, with room for its Cholesky factor.
struct Inner {
    Index groups, rank;
    double within, between;
    double* storage;
};

// The sparse inverse A' A of what a factor leaves, on the free rows. A has a row for each of the sets.
struct Remainder {
    Sets sets;
    const double* coefficients;  // (count, size)
    const Index* group;          // (n), or -1 for a row that is not free
    const double* weights;       // (n): that inverse times ones
    const double* totals;        // (groups): of the weights
};

template <class T>
struct FactorKernels {
    // out (columns, rank) = v' L, for v (n, columns).
    bool (*project)(const Factor<T>&, const double* v, Index columns, double* out, Run);
    // out (n, columns) = L c', for c (columns, rank).
    bool (*expand)(const Factor<T>&, const double* c, Index columns, double* out, Run);
    // out (rank, rank) = (A L)' (A L), where row s of A holds coefficients[s] at the rows of set s.
    bool (*moments)(const Factor<T>&, const Sets&, const double* coefficients, double* out, Run);
    // On each set, let U' U = gram (count, size, size), centred, minus L L', plus diagonal (count, size).
    // out (count, size) = the last column of inverse(U). A row with an infinite diagonal is left out. Zeros
    // if the last is, or if the matrix is not definite.
    bool (*regress)(const Factor<T>&, const Sets&, const double* gram, const double* centre, const double* diagonal,
                    double* out, Run);
    // out (n) = the preconditioner times `residual`. The inner matrix must have been factored.
    bool (*precondition)(const Factor<T>&, const Remainder&, const Inner&, const double* residual, double* out, Run);
};

struct WoodburyKernels {
    Index (*storage_needed)(Index groups, Index rank);
    // A group's own block comes from its moments (rank, rank), less the square of what is `taken` (constraints, rank).
    bool (*factor)(const Inner&, const double* moments, const double* taken, Index constraints, Run);
    // Overwrites `loads` (groups, rank) with the solution.
    void (*solve)(const Inner&, double* loads);
};

// A batch of matrices H[i][j] = c * (gram[i][j] - centre[i] - centre[j]) + (i == j) * diagonal[i], where c
// is `within` for two rows of one group and `between` otherwise. Rows of group -1 take no part.
struct Quadratics {
    Index batch, n, groups;
    const double* gram;      // (batch, n, n)
    const double* centre;    // (batch, n)
    const double* diagonal;  // (batch, n)
    const Index* group;      // (batch, n)
    const double* within;    // (batch)
    double between;
    const double* scale;  // (batch), the size of a typical entry
    // In each group, the sum of a times each feature must lie within its leeway of zero. `newton` holds those with none.
    Index moments = 0;
    const double* features = nullptr;  // (batch, n, moments)
    const double* leeway = nullptr;    // (batch, moments)
    double* multipliers = nullptr;     // (batch, groups, moments), which it fills in
};

struct QuadraticKernels {
    // Minimises a'Ha / 2 + linear'a over 0 <= a <= upper with each group's sum equal to one, by block
    // pivoting. A problem that does not settle keeps its last iterate, so the caller must check it.
    bool (*pivot)(const Quadratics&, const double* linear, const double* upper, Index max_rounds, double* a,
                  Index* rounds, Run);
    // Minimises d'Hd / 2 - rhs'd with each group's sum equal to zero. NaN where H is not definite.
    bool (*newton)(const Quadratics&, const double* rhs, double* d, Run);
};

// The kernels of a Gaussian process's parts: x.x', the Matern functions with nu = 5/2 and 1/2, and x == x'.
enum class PartKind : Index { linear, smooth, rough, equal };

// Outcomes y with the covariance diag(noise) + the sum over t of (member mixes[t] member') * K[t], where the
// kernel K[t] takes the next widths[t] columns, each times its scale.
struct Regression {
    Index n, groups, parts, width;
    const PartKind* kinds;  // (parts)
    const Index* widths;    // (parts), which add up to `width`
    const double* columns;  // (n, width)
    const double* scales;   // (width)
    const double* mixes;    // (parts, groups, groups), symmetric
    const double* member;   // (n, groups)
    const double* noise;    // (n)
    const double* y;        // (n)
};

// Gradients, shaped as what they are taken in.
struct RegressionSlopes {
    double *log_scales, *mixes, *noise;
};

enum class Link : Index { identity, logit, log };

// Networks of one shape, whose layers other than the first and the last end in a SiLU. The last has one output.
struct Networks {
    Index fits, depth, parameters, batch;
    const Index* widths;  // (depth + 1)
    Link link;
    const float *columns, *y, *weights;  // (n, widths[0]), (n) and (n)
    const float* decays;                 // (parameters): each one's part in the penalty
    float* vectors;                      // (fits, parameters): each layer as (inputs + 1, outputs), with its biases last
};

struct Schedule {
    Index steps;
    const Index* rows;        // (steps, fits, batch)
    const double* rates;      // (steps)
    const double* penalties;  // (steps, fits). The identity link multiplies them by the loss.
};

// As in torchcfd/support/adam.py.
struct Adam {
    double momentum, memory, floor;
    Index steps;           // taken so far
    float *mean, *square;  // (fits, parameters)
};

struct Kernels {
    const char* name;
    GramKernels<float> f32;
    GramKernels<double> f64;
    FactorKernels<float> factor32;
    FactorKernels<double> factor64;
    WoodburyKernels woodbury;
    // Overwrites each row of `data` (n, rank) with inverse(lower) times it, for a lower triangular (rank, rank).
    bool (*whiten)(float* data, Index n, Index rank, const float* lower, Run);
    // out (n, count) = the nearest earlier rows of each row of x (n, width), nearest first; -1 past the last.
    bool (*nearest_earlier)(const float* x, Index n, Index width, Index count, Index* out, Run);
    // out (n) = A' A v, with A as in `moments`.
    void (*apply_twice)(const Sets&, const double* coefficients, const double* v, Index n, double* out);
    QuadraticKernels quadratic;
    // Minus the log-likelihood, up to a constant, and its gradients. NaN if the covariance is not definite.
    double (*likelihood)(const Regression&, const RegressionSlopes&);
    bool (*train_networks)(const Networks&, const Schedule&, const Adam&, Run);
    // Runs `steps` rounds of independent float32 multiply-adds per thread; returns the operations done.
    double (*fma_burst)(Index steps, Run);
};

// The builds that this processor can run, fastest first; null past the last.
const Kernels* supported_kernels(int position);

}  // namespace torchcfd
