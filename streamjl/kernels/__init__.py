"""Numba kernels: arrays in, arrays out.

Kernels trust their arguments. Blocks are 2-D, float32 or float64, with contiguous rows (see
`compile.as_block`); sums are C-contiguous float64 and are added to, never cleared.
"""
