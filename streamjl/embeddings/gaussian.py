"""The Gaussian matrix, dense or sparse."""

from dataclasses import dataclass

from streamjl.embeddings.independent import Independent


@dataclass(frozen=True, kw_only=True)
class Gaussian(Independent):
    """Entries are N(0, 1/(qm)) with probability q = `density`, else 0.

    When dense, m‖Sx‖²/‖x‖² is exactly χ² for every x, at m operations an entry.

    >>> import streamjl as sj
    >>> sj.Gaussian(m=32).columns(10**12, 10**12 + 5).shape
    (32, 5)
    """

    method = "gaussian"
    _gaussian = True
