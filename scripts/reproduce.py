"""Redraw Shao's figures through streamjl, and show Ailon–Liberty's independence of n.

    python scripts/reproduce.py [FOLDER]

Writes PNG files to FOLDER, by default docs/images. Exits with 1 if a result is off.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import zarr
from matplotlib.figure import Figure

import streamjl as sj


def figures_1_and_2(path, n=1000, m=100, sigma=0.1, trials=100):
    """Sampling a vector of three equal spikes, without noise and with it."""
    x, rng = np.bincount([100, 500, 900], minlength=n) / np.sqrt(3), np.random.default_rng(0)
    figure = Figure(figsize=(10, 3.8), dpi=110, layout="constrained")
    medians = []
    for number, axes, noise in zip(
        (1, 2), figure.subplots(1, 2, sharey=True), (0, sigma), strict=True
    ):
        sketches = (
            sj.sketch(x + noise * rng.standard_normal(n), sj.Sampling(m, seed=seed))
            for seed in range(trials)
        )
        ratios = np.array([s.squared_norms(relative_noise=noise).value[0] for s in sketches])
        medians.append(np.median(abs(ratios - 1)))
        axes.axhline(1, color="black", linewidth=1)
        axes.plot(ratios, "o", markersize=4)
        title = f"Figure {number}: {f'σ = {noise}' if noise else 'no noise'}"
        axes.set(title=title, xlabel="experiment")
    figure.axes[0].set_ylabel("recovered ‖x‖² / true ‖x‖²")
    figure.savefig(path)
    print(f"Figures 1 and 2: median error {medians[0]:.0%} without noise, {medians[1]:.0%} with.")
    return medians[1] < 0.3 < medians[0]


def noisy_spike(n, sigma, seed, piece=2**22):
    rng = np.random.default_rng(seed)
    for start in range(0, n, piece):
        chunk = sigma * rng.standard_normal(min(piece, n - start), "float32")
        chunk[0] += start == 0
        yield chunk


def figure_3(path, sigma=0.01):
    """ν(x̃) of a noisy spike, from the statistics that a streamed sketch stores."""
    sizes, nus = np.linspace(1e4, 1e8, 20).astype(int), []
    for seed, n in enumerate(sizes):
        with tempfile.TemporaryDirectory() as out:
            sj.sketch(noisy_spike(n, sigma, seed), sj.SRHT(64), out, along="columns")
            stored = zarr.open_group(out, mode="r")
            nus.append(stored["largest"][0] / np.sqrt(stored["squared_norm"][0]))
    scale = np.sqrt(np.log(sizes) / sizes)
    slope, intercept = np.polyfit(np.log(scale), np.log(nus), 1)
    figure = Figure(figsize=(5.5, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.loglog(
        scale, np.exp(intercept) * scale**slope, "k", linewidth=1, label=f"slope {slope:.3f}"
    )
    axes.loglog(scale, nus, "o", markersize=4, label="n from 10⁴ to 10⁸")
    axes.set(
        title=f"Figure 3: one spike, σ = {sigma}",
        xlabel="√(ln n / n)",
        ylabel="ν of the noisy vector",
    )
    axes.legend(frameon=False)
    figure.savefig(path)
    print(f"Figure 3: slope {slope:.3f}.")
    return 0.97 <= slope <= 1.05


def subspace_distortion(path, m=127, dimension=8, trials=40):
    """The worst |‖Sx‖² − 1| over all unit vectors of a subspace, from its singular values."""
    sizes, growths = 2 ** np.arange(14, 23, 2), []
    figure = Figure(figsize=(5.5, 4), dpi=110, layout="constrained")
    axes, rng = figure.subplots(), np.random.default_rng(0)
    for kind in "random", "strided spikes":
        worst = np.empty((sizes.size, trials))
        for k, n in enumerate(sizes):
            basis = np.zeros((dimension, n), "float32")
            basis[:, :: n // dimension] = np.eye(dimension)
            if kind == "random":
                basis[:] = np.linalg.qr(rng.standard_normal((n, dimension), "float32"))[0].T
            for seed in range(trials):
                values = sj.sketch(basis, sj.AilonLiberty(m, seed=seed)).values
                worst[k, seed] = abs(np.linalg.svd(values, compute_uv=False) ** 2 - 1).max()
        low, middle, high = np.quantile(worst, [0.1, 0.5, 0.9], axis=1)
        axes.plot(sizes, middle, "o-", label=kind)
        axes.fill_between(sizes, low, high, alpha=0.2)
        growths.append(worst[-1].mean() / worst[0].mean())
        print(f"Ailon–Liberty, {kind}: mean distortion by n:", worst.mean(axis=1).round(2))
    axes.set(xscale="log", xlabel="n", ylabel="distortion: median, 10% to 90%", ylim=(0, 1))
    axes.set_title(f"Ailon–Liberty, m = {m}, a subspace of dimension {dimension}")
    axes.legend(frameon=False)
    figure.savefig(path)
    return max(growths) < 1.15


def main():
    warnings.filterwarnings("ignore", "some intervals are unbounded")
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs" / "images"
    folder.mkdir(parents=True, exist_ok=True)
    results = (
        figures_1_and_2(folder / "shao-1-2.png"),
        figure_3(folder / "shao-3.png"),
        subspace_distortion(folder / "ailon-liberty.png"),
    )
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
