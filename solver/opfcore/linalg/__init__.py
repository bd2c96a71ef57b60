"""Sparse matrices of 4x4 blocks, one for each bus, and the vector arithmetic of their kernels."""
