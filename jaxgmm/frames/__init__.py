"""From a frame to arrays: columns, time, lags, fixed effects and formulas."""
