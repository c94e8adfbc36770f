"""Monte Carlo simulation on HPC clusters."""

__version__ = "1.0.0"
