"""Out-of-sample evaluation of quantile forecasts, for simulated and for real data."""
