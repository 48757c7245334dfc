"""Cutting a job into tasks, and running them with dask."""
