// A CUDA driver with one device, whose memory is the host's. A block's threads are real threads.
#define STAND_IN_DRIVER
#include <cuda.h>
#include <device_code.h>
#include <dlfcn.h>

#include <barrier>
#include <cstdlib>
#include <cstring>
#include <map>
#include <string>
#include <thread>
#include <vector>

struct Context {};
struct Function {
  void* entry;
  bool takes_ranges;
};

namespace {
constexpr unsigned kMostThreads = 1024, kSharedBytes = 48 * 1024;
Context primary;
thread_local CUcontext current = nullptr;
std::barrier<>* block_barrier;
long launches = 0;

void enter(const Function& function, void** arguments) {
  auto number = [&](int at) { return *static_cast<long*>(arguments[at]); };
  auto pointer = [&](int at) { return *static_cast<void**>(arguments[at]); };
  if (function.takes_ranges) {
    using Kernel = void (*)(long, long, int, void*, void*, void*, void*, void*, void*);
    reinterpret_cast<Kernel>(function.entry)(number(0), number(1), *static_cast<int*>(arguments[2]), pointer(3),
                                             pointer(4), pointer(5), pointer(6), pointer(7), pointer(8));
  } else {
    using Kernel = void (*)(long, long, void*, void*);
    reinterpret_cast<Kernel>(function.entry)(number(0), number(1), pointer(2), pointer(3));
  }
}

template <class T>
CUresult give(T* target, T value) {
  *target = value;
  return CUDA_SUCCESS;
}
}  // namespace

extern "C" {
__thread Index threadIdx;
Index blockIdx, blockDim;
alignas(16) unsigned char shared_memory[2 * kSharedBytes];

void __syncthreads() { block_barrier->arrive_and_wait(); }
long stand_in_launches() { return launches; }
int cudaRuntimeGetVersion(int* version) { return give(version, 13000); }

CUresult cuInit(unsigned) { return CUDA_SUCCESS; }
CUresult cuGetErrorName(CUresult, const char** name) { return give(name, "refused by the stand-in"); }
CUresult cuGetErrorString(CUresult error, const char** text) { return cuGetErrorName(error, text); }
CUresult cuDeviceGetCount(int* count) { return give(count, 1); }
CUresult cuDeviceGet(CUdevice* device, int index) { return index ? CUDA_ERROR_INVALID_VALUE : give(device, 0); }
CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice) { return give(context, &primary); }
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return CUDA_SUCCESS; }
CUresult cuCtxGetCurrent(CUcontext* context) { return give(context, current); }
CUresult cuCtxPushCurrent(CUcontext context) { return give(&current, context); }
CUresult cuCtxSynchronize() { return CUDA_SUCCESS; }

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice) {
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK: return give<int>(value, kMostThreads);
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK: return give<int>(value, kSharedBytes);
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: return give(value, 8);
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: return give(value, 0);
  }
  return CUDA_ERROR_INVALID_VALUE;
}

CUresult cuMemAlloc(CUdeviceptr* pointer, size_t bytes) {
  return give(pointer, reinterpret_cast<CUdeviceptr>(std::malloc(bytes)));
}

CUresult cuMemFree(CUdeviceptr pointer) {
  std::free(reinterpret_cast<void*>(pointer));
  return CUDA_SUCCESS;
}

CUresult cuMemcpyHtoD(CUdeviceptr target, const void* source, size_t bytes) {
  std::memcpy(reinterpret_cast<void*>(target), source, bytes);
  return CUDA_SUCCESS;
}

CUresult cuMemcpyDtoH(void* target, CUdeviceptr source, size_t bytes) {
  std::memcpy(target, reinterpret_cast<void*>(source), bytes);
  return CUDA_SUCCESS;
}

// An image is the path of the shared library that the stand-in for NVRTC built.
CUresult cuModuleLoadDataEx(CUmodule* module, const void* image, unsigned, void*, void**) {
  *module = dlopen(static_cast<const char*>(image), RTLD_NOW);
  return *module ? CUDA_SUCCESS : CUDA_ERROR_INVALID_IMAGE;
}

CUresult cuModuleUnload(CUmodule) { return CUDA_SUCCESS; }

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  static std::map<void*, Function> known;
  void* entry = dlsym(module, name);
  if (!entry) return CUDA_ERROR_NOT_FOUND;
  return give(function, &(known[entry] = {entry, std::string(name).ends_with("_ranges")}));
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads,
                        unsigned block_y, unsigned block_z, unsigned shared_bytes, CUstream, void** arguments, void**) {
  bool is_flat = grid_y * grid_z * block_y * block_z == 1;
  if (!is_flat || !blocks || !threads || threads > kMostThreads || shared_bytes > kSharedBytes) {
    return CUDA_ERROR_INVALID_VALUE;
  }
  ++launches;
  blockDim = {threads, 1, 1};
  for (unsigned block = 0; block < blocks; ++block) {
    blockIdx = {block, 0, 0};
    std::memset(shared_memory, 0xff, sizeof shared_memory);  // NaN, so that a read before a write shows
    std::barrier<> barrier(threads);
    block_barrier = &barrier;
    std::vector<std::thread> running;
    for (unsigned thread = 0; thread < threads; ++thread) {
      running.emplace_back([&, thread] {
        threadIdx = {thread, 0, 0};
        enter(*function, arguments);
        barrier.arrive_and_drop();
      });
    }
    for (std::thread& each : running) each.join();
    for (unsigned at = shared_bytes; at < sizeof shared_memory; ++at) {
      if (shared_memory[at] != 0xff) return CUDA_ERROR_INVALID_VALUE;  // it wrote past what it asked for
    }
  }
  return CUDA_SUCCESS;
}
}
