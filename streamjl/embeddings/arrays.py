"""What counts as an array of real numbers, without importing the libraries that make them."""

import sys
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamjl.errors import InputError
from streamjl.kernels.compile import Array


def is_sparse(x: Any) -> bool:
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(x))


def is_dask(x: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(x, sys.modules["dask.array"].Array)


def result_dtype(dtype: DTypeLike, what: str = "the input") -> np.dtype[Any]:
    """float32 or float64, as `numpy.result_type(dtype, float32)`; other kinds are refused."""
    found = np.dtype(dtype)
    if found.kind not in "biuf" or found.itemsize > 8:
        raise InputError(
            f"{what} has dtype {found}; only booleans, integers and floats of up to 64 bits "
            "can be sketched"
        )
    return np.result_type(found, np.float32)


def as_numbers(x: Any, what: str = "the input") -> Any:
    """`x` as a NumPy or CSR array of real numbers with at least one axis. Masked means NaN."""
    if is_sparse(x):
        from scipy.sparse import csr_array

        result_dtype(x.dtype, what)
        if x.ndim > 2:
            raise InputError(f"{what} is sparse with shape {x.shape}; give it one or two axes")
        x = csr_array(x)
        if x.nnz and not 0 <= x.indices.min() <= x.indices.max() < x.shape[-1]:
            raise InputError(f"{what} is damaged: it has indices outside its shape {x.shape}")
        return x
    try:
        array: Array = np.asarray(x)
    except ValueError as error:
        raise InputError(f"{what} is not a rectangular array of numbers") from error
    dtype = result_dtype(array.dtype, what)
    if array.ndim == 0:
        raise InputError(f"{what} is the single number {array}; a vector needs at least one axis")
    if np.ma.is_masked(x):
        return np.ma.filled(x.astype(dtype), np.nan)
    return array


def check_chunks(x: Any) -> None:
    """Refuse a dask array that does not know its own shape."""
    if any(np.isnan(size) for size in x.shape):
        raise InputError(
            f"the dask array has shape {x.shape}; call its compute_chunk_sizes() first"
        )
