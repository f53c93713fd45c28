// The two middle pairs of rows, in each of a batch of distance matrices.
#pragma once

#include "parallel.h"

namespace torchcfd::TORCHCFD_ISA {

// Quickselect, without branches on the data. Finds the two middle values, and destroys the array.
template <class T>
void select_middle(T* values, Index size, T* middle) {
    const bool even = size % 2 == 0;
    T next = __builtin_inf();  // the least value dropped from above
    std::uint64_t state = 1;
    for (Index rank = (size - 1) / 2;;) {
        T three[3];
        for (T& each : three) each = values[((state = state * 6364136223846793005u + 1) >> 20) % size];
        const T low = three[0] < three[1] ? three[0] : three[1], high = three[0] < three[1] ? three[1] : three[0];
        const T pivot = three[2] < low ? low : (three[2] > high ? high : three[2]);
        Index below = 0, above = 0, kept = 0;
        for (Index i = 0; i < size; ++i) below += values[i] < pivot, above += values[i] > pivot;
        if (rank < below) {
            for (Index i = 0; i < size; ++i) kept += (values[kept] = values[i]) < pivot;
            next = pivot;
        } else if (rank >= size - above) {
            for (Index i = 0; i < size; ++i) kept += (values[kept] = values[i]) > pivot;
            rank -= size - above;
        } else {
            for (Index i = 0; i < size; ++i) next = values[i] > pivot && values[i] < next ? values[i] : next;
            middle[0] = pivot;
            middle[1] = even && rank + 1 == size - above ? next : pivot;
            return;
        }
        size = kept;
    }
}

template <class T>
void locate(const T* matrix, const bool* counted, Index n, T value, Index* pair) {
    for (Index i = 0; i < n; ++i) {
        Index hits = 0;
        for (Index j = i + 1; j < n; ++j) hits += matrix[i * n + j] == value;
        for (Index j = i + 1; hits && counted[i] && j < n; ++j) {
            if (matrix[i * n + j] != value || !counted[j]) continue;
            pair[0] = i, pair[1] = j;
            return;
        }
    }
}

template <class T>
bool middle_pairs(const T* negated, const bool* counted, Index batch, Index n, Index* out, Run run) {
    const int workers = workers_for(run, batch, 4.0 * batch * n * n);
    const Scratch<T> scratch(workers, n * n / 2 + 1);
    clear(out, 4 * batch);
    return deal(batch, workers, run, [&](Index b, int worker) {
        const T* matrix = negated + b * n * n;
        const bool* keep = counted + b * n;
        T *values = scratch[worker], middle[2];
        Index size = 0;
        for (Index i = 0; i < n; ++i)
            for (Index j = i + 1; keep[i] && j < n; ++j) size += ((values[size] = matrix[i * n + j]) < 0) & keep[j];
        if (size == 0) return;
        select_middle(values, size, middle);
        for (int side = 0; side < 2; ++side) locate(matrix, keep, n, middle[side], out + 4 * b + 2 * side);
    });
}

// Few pairs lie inside the bracket, so a row is counted in vectors, and searched only in blocks that hold one.
template <class T>
void bracket(const T* negated, Index rows, Index columns, T low, T high, Index* counts, Index* places) {
    constexpr Index block = 16;
    Index nonzero = 0, over_low = 0, inside = 0;
    for (Index i = 0; i < rows; ++i) {
        const T* row = negated + i * columns;
        for (Index j = i + 1; j < columns; ++j) nonzero += row[j] < 0, over_low += row[j] < -low;
        for (Index first = i + 1; first < columns; first += block) {
            const Index size = smaller(block, columns - first);
            unsigned hits = 0;
            if (size == block) for (int j = 0; j < block; ++j) hits |= (row[first + j] < -low) & (row[first + j] > -high) ? 1u << j : 0;
            else for (int j = 0; j < size; ++j) hits |= unsigned((row[first + j] < -low) & (row[first + j] > -high)) << j;
            for (; hits; hits &= hits - 1) places[inside++] = i * columns + first + __builtin_ctz(hits);
        }
    }
    counts[0] = nonzero, counts[1] = over_low, counts[2] = inside;
}

}  // namespace torchcfd::TORCHCFD_ISA
