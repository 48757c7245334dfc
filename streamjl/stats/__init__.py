"""Estimators, intervals, planning, and the bounds from the papers. No I/O.

The names here are public. Unless it says otherwise, `eps` is the relative error of a squared norm.
"""

from streamjl.stats.bounds import (
    Guarantee,
    chi2_tail_bound,
    inner_product_error,
    liberty_density,
    noisy_non_uniformity,
    noisy_norm,
    non_uniformity,
    recovery_by_hashing,
    recovery_by_sampling,
    sampling_size,
)

__all__ = [
    "Guarantee",
    "chi2_tail_bound",
    "inner_product_error",
    "liberty_density",
    "noisy_non_uniformity",
    "noisy_norm",
    "non_uniformity",
    "recovery_by_hashing",
    "recovery_by_sampling",
    "sampling_size",
]
