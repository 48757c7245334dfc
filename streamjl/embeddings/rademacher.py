"""The ±1 matrix, dense or sparse."""

from dataclasses import dataclass

from streamjl.embeddings.independent import Independent


@dataclass(frozen=True, kw_only=True)
class Rademacher(Independent):
    """Entries are ±1/√(qm) with probability q = `density`, else 0. q = 1/3 is Achlioptas's.

    >>> import streamjl as sj
    >>> abs(sj.Rademacher(m=4).columns(0, 1)).ravel()
    array([0.5, 0.5, 0.5, 0.5])
    """

    method = "rademacher"
    _gaussian = False
