"""Exact statistics of a block."""

import numpy as np

from streamjl.kernels.compile import Array, kernel
from streamjl.kernels.simd import address, square_sum_and_max


@kernel
def measure(x: Array) -> tuple[Array, Array]:
    """Σx² and max |x| of each row. A NaN or an infinity shows in the sum."""
    squares, largest = np.empty(x.shape[0]), np.empty(x.shape[0])
    n = x.shape[1]
    for row in range(x.shape[0]):
        source = address(x, row, 0)
        total, top = square_sum_and_max(source, n // 32)
        for j in range(n - n % 32, n):
            value = np.float64(source[j])
            total += value * value
            top = max(top, abs(value))
        squares[row], largest[row] = total, top
    return squares, largest
