"""Builds the simulator's shared libraries, and keeps them in the user's cache folder."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchalign-gpusim"
C_FLAGS = ("-fwrapv", "-ffp-contract=off", "-fno-strict-aliasing", "-lm")


def obstacle():
    """Why kernels cannot be simulated here, if they cannot."""
    if importlib.util.find_spec("triton") is None:
        return "the simulator needs Triton"
    if not shutil.which("gcc"):
        return "the simulator needs a C compiler (gcc)"
    return None


def c_library(source, optimisation):
    """C source, which may include machine.h, as a loaded library."""
    return ctypes.CDLL(_library(source, "gcc", "-xc", optimisation, *C_FLAGS))


@functools.cache
def load_device_guard():
    """Lets torch accept ``cuda`` as a device. Returns why it could not, if it could not."""
    if cause := obstacle():
        return cause
    if not shutil.which("g++"):
        return "the simulated device needs a C++ compiler (g++)"
    folder = Path(importlib.util.find_spec("torch").origin).parent
    if (folder / "lib/libtorch_cuda.so").exists():
        return "the simulated device needs a CPU build of torch"
    if "torch" in sys.modules:
        return "the simulated device must be loaded before torch"
    source = f"// for torch {metadata.version('torch')}\n" + (HERE / "guard.cpp").read_text()
    flags = f"-I{folder}/include", f"-L{folder}/lib", f"-Wl,-rpath,{folder}/lib"
    library = _library(source, "g++", "-xc++", "-std=c++20", *flags, "-lc10", "-ltorch_cpu")
    ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
    return None


def _library(source, compiler, language, *flags):
    CACHE.mkdir(parents=True, exist_ok=True)
    key = repr((source, flags, (HERE / "machine.h").read_text(), platform.machine()))
    path = CACHE / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.so"
    if not path.exists():
        partial = path.with_suffix(f".{os.getpid()}")
        command = [compiler, language, "-", "-w", "-shared", "-fPIC", "-pipe", f"-I{HERE}", *flags]
        subprocess.run([*command, "-o", partial], input=source.encode(), check=True)
        partial.rename(path)
    return path
