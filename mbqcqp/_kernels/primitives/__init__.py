"""BLAS calls and vector types for the kernels. They know nothing of beamforming."""
