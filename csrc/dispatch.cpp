// Chooses among the builds at run time.
#include "api.h"

namespace torchcfd {

namespace portable { extern const Kernels kernels; }
namespace avx2 { extern const Kernels kernels; }
namespace avx512 { extern const Kernels kernels; }

const Kernels* supported_kernels(int position) {
#ifdef TORCHCFD_X86
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && position-- == 0)
        return &avx512::kernels;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && position-- == 0) return &avx2::kernels;
#endif
    return position == 0 ? &portable::kernels : nullptr;
}

}  // namespace torchcfd
