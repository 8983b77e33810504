"""Numerical tools that every layer may use: one CG routine, FFTW plans and compiled kernels."""
