"""How functions become kernels, and where their machine code is kept."""

from mbqcqp._kernels.compiling.cache import BLAS_INTEGER, cache_folder
from mbqcqp._kernels.compiling.kernels import inlined, instructions, kernel, part

__all__ = ["BLAS_INTEGER", "cache_folder", "inlined", "instructions", "kernel", "part"]
