// KeOps names this type. We never give it half precision.
#pragma once
struct half2 {
  unsigned short x, y;
};
