"""The whole job on made-up data: three methods, with noise and without."""

import tempfile
import warnings
from dataclasses import dataclass

from streamjl.embeddings import SRHT, Hashing, Sampling
from streamjl.errors import StreamJLWarning
from streamjl.jobs.synthetic import Recipe, synthesize
from streamjl.kernels.compile import Array
from streamjl.pipeline import sketch
from streamjl.stats.estimate import Estimate

M = 1024


@dataclass(frozen=True)
class Trial:
    recipe: Recipe
    truth: Array
    norms: dict[str, Estimate]
    """By method."""


def demonstrate(seed: int = 0) -> list[Trial]:
    """The same spiky vectors, first with noise and then clean."""
    trials = []
    with tempfile.TemporaryDirectory(prefix="streamjl-demo-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", StreamJLWarning)  # sampling is meant to fail once
        for noise in 0.1, None:
            recipe, path = Recipe(5, 2**21, "spiky", noise, seed=seed), f"{folder}/{noise}.zarr"
            truth = synthesize(path, recipe, lambda done, total: None)
            norms = {
                family.method: sketch(path, family(M, seed=seed), progress=True)
                .squared_norms(relative_noise=noise)
                .sqrt()
                for family in (SRHT, Hashing, Sampling)
            }
            trials.append(Trial(recipe, truth, norms))
    return trials
