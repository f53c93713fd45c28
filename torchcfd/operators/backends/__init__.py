"""The back ends, which evaluate a kernel's formula on pairs of points: C++, KeOps and plain PyTorch."""
