"""Out-of-sample evaluation of quantile forecasts, for simulated and for real data.

pairs
    Align each row of predictors with the outcome that it forecasts.
windows
    The settings in the `[forecast]` table, and the rows that each forecast is fitted on.
methods, benchmarks
    Forecasts by mcsim's own estimators, and by the benchmarks that use no predictors.
user_methods
    Forecasts by a user's function or a scikit-learn regressor.
scores, expected
    Score the forecasts of one simulated data set, by their realised and expected losses.
old_pickles
    Load the methods that release 1.2.0 pickled in its stores (folders of saved results).
"""

# The names of the benchmarks: a quantile autoregression, and the sample quantile. They are here so
# that `mcsim --help` can list them without importing numpy.
BENCHMARKS = ("ar", "quant")
