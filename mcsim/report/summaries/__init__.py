"""Summaries of the replications, such as a bias, each with its Monte Carlo standard error."""
