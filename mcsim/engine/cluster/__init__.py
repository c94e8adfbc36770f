"""Dask clusters on one machine or under Slurm, and sending tasks to them."""
