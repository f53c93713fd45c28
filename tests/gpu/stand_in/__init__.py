"""Stands in for the CUDA driver and NVRTC, so that KeOps' GPU code runs on a CPU. It is no GPU run."""

import os
import shutil
import subprocess
from pathlib import Path

_HERE = Path(__file__).parent


def install(home):
    """Build a CUDA toolkit in the folder `home`, and return the environment in which KeOps finds it."""
    shutil.copytree(_HERE / "include", home / "include")
    (home / "lib").mkdir()
    for name, source in (("libcuda.so", "driver.cpp"), ("libnvrtc.so", "nvrtc.cpp")):
        flags = ["-std=c++20", "-shared", "-fPIC", "-pthread", "-Iinclude", f"-Wl,-soname,{name}"]
        subprocess.run(["g++", *flags, _HERE / source, "-o", f"lib/{name}", "-ldl"], cwd=home, check=True)
    (home / "lib" / "libcudart.so").symlink_to("libcuda.so")
    compiler = home / "quick-g++"  # KeOps asks for -O3, which takes most of the time
    compiler.write_text('#!/bin/sh\nexec g++ "$@" -O0 -fno-lto\n')
    compiler.chmod(0o755)
    libraries = os.pathsep.join(filter(None, [str(home / "lib"), os.environ.get("LD_LIBRARY_PATH")]))
    variables = {
        "CUDA_PATH": home,
        "KEOPS_CACHE_FOLDER": home / "cache",
        "CXX": compiler,
        "LD_LIBRARY_PATH": libraries,
    }
    return os.environ | {name: str(value) for name, value in variables.items()}
