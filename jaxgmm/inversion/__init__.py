"""From a statistic to a confidence set."""
