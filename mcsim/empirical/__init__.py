"""Tools for real data, behind the commands `mcsim forecast` and `mcsim calibrate`.

readers
    Read time series from the user's files.
backtest
    Forecast those series out of sample, and score the forecasts.
calibration
    Fit a data-generating process to them.
"""
