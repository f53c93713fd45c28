// One build of every kernel. CMake compiles this file once per instruction set.
#include "factor.h"
#include "gram.h"
#include "likelihood.h"
#include "median.h"
#include "neighbours.h"
#include "network.h"
#include "quadratic.h"
#include "woodbury.h"

#define TORCHCFD_QUOTE(name) #name
#define TORCHCFD_NAME(name) TORCHCFD_QUOTE(name)

namespace torchcfd::TORCHCFD_ISA {

static double fma_burst(Index steps, Run run) {
    constexpr int chains = 12;  // enough to hide the latency on two pipes
    deal(run.threads, run.threads, run, [&](Index, int) {
        volatile float opaque = 0.5f;
        const Vec<float> half = splat<float>(opaque);
        Vec<float> chain[chains];
        for (int c = 0; c < chains; ++c) chain[c] = half * float(c);
        for (Index step = 0; step < steps; ++step) {
            TORCHCFD_UNROLL for (int c = 0; c < chains; ++c) chain[c] = chain[c] * half + half;
        }
        for (int c = 0; c < chains; ++c) opaque = float(sum_lanes<float>(chain[c]));
    });
    return 2.0 * chains * lanes<float> * steps * run.threads;
}

extern const Kernels kernels = {
    TORCHCFD_NAME(TORCHCFD_ISA),
    {product<float>, matrix<float>, gradient<float>, middle_pairs<float>, bracket<float>},
    {product<double>, matrix<double>, gradient<double>, middle_pairs<double>, bracket<double>},
    {project<float>, expand<float>, moments<float>, regress<float>, precondition<float>},
    {project<double>, expand<double>, moments<double>, regress<double>, precondition<double>},
    {Woodbury::storage_needed, factor_woodbury, solve_woodbury},
    whiten,
    nearest_earlier,
    apply_twice,
    {pivot, newton},
    likelihood,
    train_networks,
    fma_burst,
};

}  // namespace torchcfd::TORCHCFD_ISA
