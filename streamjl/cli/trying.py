"""The commands that need no data."""

from typing import Annotated

from typer import Argument, Option

from streamjl.cli import options as o
from streamjl.cli import plots
from streamjl.cli.tables import columns_to_records, note, show
from streamjl.units import format_bytes, parse_count


def demo(seed: o.Seed = None, form: o.Format = "table", plot: o.Plot = None) -> None:
    """Make noisy data, sketch it, and compare with the truth."""
    from streamjl.jobs.demonstration import M, demonstrate

    form, picture = o.output_format(form), plots.check(plot)
    note("Making data and sketching it. The first run also compiles the kernels.")
    noisy, clean = trials = demonstrate(seed or 0)
    if picture:
        plots.demonstration(picture, trials)
    if form != "table":
        records = (
            {"relative_noise": trial.recipe.relative_noise or 0.0, "method": method, **record}
            for trial in trials
            for method, found in trial.norms.items()
            for record in columns_to_records(
                {
                    "true_norm": trial.truth,
                    "norm": found.value,
                    "low": found.low,
                    "high": found.high,
                }
            )
        )
        show(records, form)
        return
    count, n, sigma = noisy.recipe.vectors, noisy.recipe.n, noisy.recipe.relative_noise or 0.0
    print(f"\n{count} vectors of length {n:,}, three spikes each, are cut to {M} numbers each.")
    titles = (
        f"With noise that makes them {sigma * n**0.5:.0f} times as long (σ = {sigma})",
        "Without noise",
    )
    for title, trial in zip(titles, trials, strict=True):
        print(f"\n{title}: recovered norms [95% interval]")
        columns = {
            method: [
                f"{v:5.2f} [{a:5.2f}, {b:5.2f}]"
                for v, a, b in zip(e.value, e.low, e.high, strict=True)
            ]
            for method, e in trial.norms.items()
        }
        show(columns_to_records({"true_norm": [f"{v:9.2f}" for v in trial.truth]} | columns), form)
    errors = [abs(t.norms["sampling"].value / t.truth - 1).max() for t in (noisy, clean)]
    print(
        f"\nSampling reads {M / n:.2%} of the data. Without noise it misses the spikes and is "
        f"up to {errors[1]:.0%} off,\nwhich its unbounded interval admits. With noise it is within "
        f"{errors[0]:.1%}: noise in proportion to\nthe norm spreads the norm over every coordinate."
    )


def synth(
    out: Annotated[str, Argument(metavar="OUT", help="A new folder.")],
    vectors: Annotated[str, Option(metavar="COUNT", help="How many.")] = "8",
    n: Annotated[str, Option("--n", "-n", metavar="COUNT", help="Their length.")] = "1e6",
    kind: Annotated[str, Option(metavar="flat|spiky", help="Of the clean vectors.")] = "flat",
    relative_noise: o.RelativeNoise = None,
    noise_std: Annotated[float | None, Option(help="The noise of an entry.")] = None,
    seed: Annotated[int, Option(help="Chooses the data.")] = 0,
    overwrite: o.Overwrite = False,
    form: o.Format = "table",
) -> None:
    """Write noisy data of any size, and print its true norms.

    OUT is a zarr group with the arrays `data` and `true_norm`. Without a noise flag, the relative
    noise is 0.01.
    """
    import numpy as np

    from streamjl.jobs.synthetic import Recipe, synthesize
    from streamjl.progress import reporter

    form = o.output_format(form)
    if relative_noise is None and noise_std is None:
        relative_noise = 0.01
    shape = parse_count("--vectors", vectors), parse_count("--n", n)
    recipe = Recipe(*shape, kind, relative_noise, noise_std, seed)
    with reporter(True, "writing") as report:
        truth = synthesize(out, recipe, report, overwrite=overwrite)
    show(columns_to_records({"vector": np.arange(len(truth)), "true_norm": truth}), form)
    flag = f"--relative-noise {relative_noise}" if noise_std is None else f"--noise-std {noise_std}"
    note(f"Wrote {format_bytes(4 * shape[0] * shape[1])} to {out}. Recover its norms with {flag}.")
