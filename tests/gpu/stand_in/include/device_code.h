// Put before a CUDA source, this lets g++ compile it. The driver supplies the indices and the barrier.
#pragma once
#include <math.h>

struct Index {
  unsigned x, y, z;
};

extern "C" {
extern __thread Index threadIdx;
extern Index blockIdx, blockDim;
void __syncthreads();
}

#ifndef STAND_IN_DRIVER
#define __CUDACC__
#define __global__
#define __shared__
#define yj shared_memory  // the one shared array that KeOps declares
inline float rsqrt(float value) { return 1 / sqrtf(value); }
inline double rsqrt(double value) { return 1 / sqrt(value); }
#endif
