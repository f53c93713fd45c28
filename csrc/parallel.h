// Threads and their scratch memory.
#pragma once

#include <new>

#ifdef _OPENMP
#include <omp.h>
#endif

#include "simd.h"

namespace torchcfd::TORCHCFD_ISA {

// `parts` aligned arrays of `size` elements, not initialised. Made before threads start, as it may throw.
template <class T>
class Scratch {
public:
    Scratch(Index parts, Index size)
        : stride_(round_up(size, 64)),
          data_(static_cast<T*>(::operator new(sizeof(T) * parts * stride_, std::align_val_t(64)))) {}
    Scratch(const Scratch&) = delete;
    ~Scratch() { ::operator delete(data_, std::align_val_t(64)); }
    T* operator[](Index part) const { return data_ + part * stride_; }

private:
    Index stride_;
    T* data_;
};

template <class T>
inline void clear(T* data, Index size) {
    __builtin_memset(static_cast<void*>(data), 0, sizeof(T) * size);
}

// How many workers are worth waking for this many tasks and arithmetic operations.
inline int workers_for(Run run, Index tasks, double operations) {
    return operations < 2e5 || tasks < 2 ? 1 : static_cast<int>(smaller(run.threads, tasks));
}

// Has each worker call body(task, worker) on next(worker, turn), until that is past the last task.
template <class Next, class Body>
bool run_tasks(Index tasks, int workers, Run run, const Next& next, const Body& body) {
    bool stop = false;
#pragma omp parallel for schedule(static, 1) num_threads(workers) if (workers > 1)
    for (int worker = 0; worker < workers; ++worker) {
        bool polls = run.interrupted != nullptr;
#ifdef _OPENMP
        polls = polls && omp_get_thread_num() == 0;
#endif
        for (Index turn = 0, task; (task = next(worker, turn)) < tasks && !__atomic_load_n(&stop, __ATOMIC_RELAXED); ++turn) {
            body(task, worker);
            if (polls && run.interrupted()) __atomic_store_n(&stop, true, __ATOMIC_RELAXED);
        }
    }
    return !stop;
}

// Tasks are dealt in a fixed order, back and forth, which evens out triangular work and makes sums that
// a worker keeps come out the same in every run.
constexpr Index dealt(Index hand, Index hands, Index turn) { return turn * hands + (turn % 2 ? hands - 1 - hand : hand); }

template <class Body>
bool deal(Index tasks, int workers, Run run, const Body& body) {
    return run_tasks(tasks, workers, run, [&](int worker, Index turn) { return dealt(worker, workers, turn); }, body);
}

// For tasks of uneven length whose results do not depend on the worker: each goes to the first that is idle.
template <class Body>
bool share_out(Index tasks, int workers, Run run, const Body& body) {
    Index taken = 0;
    return run_tasks(tasks, workers, run, [&](int, Index) { return __atomic_fetch_add(&taken, 1, __ATOMIC_RELAXED); }, body);
}

}  // namespace torchcfd::TORCHCFD_ISA
