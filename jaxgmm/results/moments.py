"""How a fit meets each moment, with the moments' names."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.distributions import two_sided
from jaxgmm.core.estimators.diagnostics import MomentFit


class MomentTable(NamedTuple):
    labels: pd.Index
    values: dict[str, Array]  # the first columns, of which the last would be zero in a perfect fit
    errors: Array
    sensitivity: Array  # (p, d)

    @classmethod
    def of_means(cls, labels: pd.Index, found: MomentFit) -> "MomentTable":
        return cls(labels, {"mean": found.means}, found.errors, found.sensitivity)

    @classmethod
    def of_statistics(cls, labels: pd.Index, observed: Array, found: MomentFit) -> "MomentTable":
        values = {"observed": observed, "fitted": observed - found.means, "gap": found.means}
        return cls(labels, values, found.errors, found.sensitivity)

    def frame(self, df: float | None) -> pd.DataFrame:
        *_, gaps = self.values.values()
        ratios = np.where(self.errors > 0, gaps / self.errors, np.nan)
        tests = {"std_error": self.errors, "statistic": ratios, "pvalue": two_sided(ratios, df)}
        return pd.DataFrame(self.values | tests, self.labels, copy=True)
