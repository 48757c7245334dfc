"""Looking for cliffs: other sizes, shapes and types, uncompressed, against the usual case."""

import shutil

import streamjl as sj
from benchmarks.kernels import M, noise
from benchmarks.report import check, in_turn
from benchmarks.stores import sketcher, write

FAMILIES = sj.SRHT, sj.Hashing


def run(folder):
    x = noise(256, 2**20)
    usual = write(folder / "usual", x, chunks=(16, 2**17), compressors=None)
    tall = x.reshape(-1, 256)[: 10**6]
    cases = [(f"m = {m}", x, None, m) for m in (64, 256, 4096, 16384, 65536)] + [
        ("one vector of 2²⁸", x.reshape(1, -1), (1, 2**21), M),
        ("one vector in each chunk", x, (1, 2**20), M),
        ("tall, 10⁶ × 256, m = 16", tall, (8192, 256), 16),
        ("tall, 10⁶ × 256, m = 64", tall, (8192, 256), 64),
        ("narrow chunks, 256 × 64", x, (256, 64), M),
        ("narrow chunks, 4096 × 256, of 4096 × 2¹⁶", x.reshape(4096, -1), (4096, 256), M),
        (
            "images, 64 × 2048 × 2048, tiles 1 × 256 × 256",
            x.reshape(64, 2048, 2048),
            (1, 256, 256),
            M,
        ),
        ("images, tiles 16 × 256 × 256", x.reshape(64, 2048, 2048), (16, 256, 256), M),
        ("int16", (x * 1000).astype("int16"), (16, 2**17), M),
    ]
    for case, data, chunks, m in cases:
        source = write(folder / "x", data, chunks=chunks, compressors=None) if chunks else usual
        row = {"case": case}
        for family in FAMILIES:
            found = sketcher(source, family(m))().values[-3:]
            check(found, family(m).apply(data[-3:].reshape(len(found), -1)))
            times = in_turn(
                {"case": sketcher(source, family(m)), "usual": sketcher(usual, family(M))}, 5
            )
            share = (data.nbytes / times["case"]) / (x.nbytes / times["usual"])
            row[family.method] = f"{data.nbytes / times['case'] / 1e9:.2g} GB/s"
            row[f"{family.method}, of usual"] = (
                f"{share:.2f}" if share >= 1 / 3 else f"**{share:.2f}**"
            )
        yield row
        for old in [*folder.glob("out-*"), *folder.glob("x")]:
            shutil.rmtree(old)
