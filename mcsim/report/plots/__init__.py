"""Plots of summaries and of sampling distributions."""
