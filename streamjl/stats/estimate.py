"""An answer with its error bars."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamjl.kernels.compile import Array

BASES = EXACT, PROVED, CALIBRATED, NO_GUARANTEE = "exact", "proved", "calibrated", "no guarantee"


def weakest(*bases: str) -> str:
    return max(bases, key=BASES.index)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Unbiased values, and intervals that each cover the truth with probability `confidence`.

    `basis` says what the weakest of the intervals rests on: "exact" (the distribution is known),
    "proved" (a tail bound), "calibrated" (simulation, up to 99%) or "no guarantee". A value can
    be negative once noise is subtracted; the bounds of a square cannot.
    """

    value: Array
    low: Array
    high: Array
    basis: str
    confidence: float

    def sqrt(self) -> "Estimate":
        """From squares to norms or distances; what is negative becomes 0."""
        value, low, high = (np.sqrt(np.maximum(x, 0)) for x in (self.value, self.low, self.high))
        return Estimate(value, low, high, self.basis, self.confidence)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    def __getitem__(self, index: Any) -> "Estimate":
        parts = self.value[index], self.low[index], self.high[index]
        return Estimate(*parts, self.basis, self.confidence)

    def __iter__(self) -> Any:
        raise TypeError("an Estimate is not a tuple; use its .value, .low and .high")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.value, dtype, copy=copy)
