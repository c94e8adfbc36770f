"""Out-of-sample forecasts of observed series, and their evaluation."""
