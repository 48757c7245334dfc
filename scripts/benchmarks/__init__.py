"""The sections of `scripts/bench.py`. Each yields rows: dicts from column to text."""
