"""Data that ship with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["us_macro"]


def us_macro() -> pd.DataFrame:
    """Load US quarterly macroeconomic series, from 1959Q1 to 2009Q3.

    Returns
    -------
    DataFrame
        203 rows, indexed by the quarterly period `date`, with these columns:

        - `year`, `quarter`.
        - `realgdp`, `realcons`, `realinv`, `realgovt`, `realdpi`: output, consumption, private
          investment, federal purchases and disposable income, in billions of chained 2005 dollars
          at annual rates.
        - `cpi`: consumer prices at the end of the quarter, with 1982-84 as 100.
        - `m1`: the nominal money stock at the end of the quarter.
        - `tbilrate`: the three-month Treasury bill rate, in percent a year.
        - `unemp`: the unemployment rate, in percent.
        - `pop`: the population, in millions.
        - `infl`: 400 log(cpi / last quarter's cpi), with 0 in the first row.
        - `realint`: `tbilrate` less `infl`, with 0 in the first row.

    References
    ----------
    The data are in the public domain. Skipper Seabold compiled them for statsmodels, as
    `macrodata`, from the Federal Reserve Bank of St. Louis (FRED) and the Bureau of Labor
    Statistics.

    Examples
    --------
    >>> macro = jg.datasets.us_macro()
    >>> macro.shape
    (203, 14)
    >>> float(macro.loc["2009Q3", "unemp"])
    9.6
    """
    with (files(__name__) / "us_macro.csv").open(encoding="utf-8") as file:
        frame = pd.read_csv(file)
    dates = pd.period_range("1959Q1", periods=len(frame), freq="Q", name="date")
    return frame.set_index(dates)
