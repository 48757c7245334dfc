"""Whole jobs that are built on `sketch`: merging, verifying, and making data to try it on."""
