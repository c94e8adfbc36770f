"""Dask clusters on one machine or under Slurm, and sending work to them."""
