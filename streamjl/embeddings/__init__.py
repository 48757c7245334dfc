"""The families of random matrices. A family registers itself by being imported here."""

from streamjl.embeddings.ailon_liberty import AilonLiberty
from streamjl.embeddings.base import Embedding
from streamjl.embeddings.fjlt import FJLT
from streamjl.embeddings.gaussian import Gaussian
from streamjl.embeddings.hashing import Hashing
from streamjl.embeddings.rademacher import Rademacher
from streamjl.embeddings.sampling import Sampling
from streamjl.embeddings.srht import SRHT

__all__ = [
    "FJLT",
    "SRHT",
    "AilonLiberty",
    "Embedding",
    "Gaussian",
    "Hashing",
    "Rademacher",
    "Sampling",
]
