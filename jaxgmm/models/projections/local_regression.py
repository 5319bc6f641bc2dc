"""A time series' regressions, a batch of horizons at a time, with zeros in the rows each lacks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxgmm.core.backend import Array, diagonal, transpose
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance import Covariance, Rows
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.horizons import HorizonRegression, bind_horizon
from jaxgmm.core.linear.projections import CrossProducts
from jaxgmm.core.linear.regression import LinearFit, regress
from jaxgmm.core.linear.strength import Strength
from jaxgmm.models.projections.responses import HorizonFit

_BATCH_ENTRIES = 4e6  # of the controls and the products in one batch of horizons
# Shares of a series' length that are rounding error, when they are all that is left of it:
_EXPLAINED = 1e-11  # after the controls
_COLLINEAR = 1e-9  # after the earlier instruments too
_UNRELATED = 1e-12  # as its first-stage fit
_EXACT = 1e-12  # as the residual


@dataclass(frozen=True, eq=False)
class LocalRegression:
    """On the n rows that any horizon uses."""

    controls: Array  # (c, n), orthonormal
    instruments: Array | None  # (d, n)
    rows: Rows
    shock_names: list[str]  # for messages, one for each term
    instrument_names: list[str]

    @property
    def batch_size(self) -> int:
        terms = len(self.shock_names)
        products = (terms + 1) * (len(self.instrument_names) or terms)
        series = len(self.controls) + products
        return max(int(_BATCH_ENTRIES // (series * self.rows.n)), 1)

    def run(
        self, first: int, masks: Array, y: Array, x: Array, covs: Sequence[Covariance]
    ) -> list[HorizonFit]:
        """From horizon `first` on: masks and y are (batch, n), and x is (batch, terms, n)."""
        y = np.where(masks, y, 0.0)
        x = np.where(masks[:, None], x, 0.0)
        z = None if self.instruments is None else np.where(masks[:, None], self.instruments, 0.0)
        controls = CrossProducts(self.controls * masks[:, None])
        fit = regress(y, x, instruments=z, controls=controls)
        self._check(first, fit, x, z)

        is_exact = np.linalg.norm(fit.residual, axis=-1) <= _EXACT * np.linalg.norm(y, axis=-1)
        residual = np.where(is_exact[:, None], 0.0, fit.residual)
        errors = np.concatenate([-fit.regressors, residual[:, None]], 1)
        products = errors[:, :, None] * fit.instruments[:, None]
        leverages = _leverages(fit, controls) if x.shape[1] > 1 else [None] * len(covs)
        fits = [LinearFit(*(part[h] for part in fit)) for h in range(len(covs))]
        return list(map(self._horizon, fits, products, masks, covs, leverages))

    def _horizon(
        self, fit: LinearFit, products: Array, mask: Array, cov: Covariance, leverage: Array | None
    ) -> HorizonFit:
        indices = np.flatnonzero(mask)
        rows = self.rows.take(indices)
        count = len(self.controls) + len(fit.estimate)
        own = products[..., indices]
        regression = HorizonRegression(
            indices, rows, fit.estimate, own, fit.bread, coefficients=count
        )
        if leverage is not None:
            regression = replace(regression, leverage=leverage[indices])
        horizon, errors = bind_horizon(regression, cov)
        if self.instruments is None:
            return HorizonFit(horizon, errors, rows.n)
        long_run = horizon.long_run
        factor = long_run.first_stage_factor(rows.n, len(self.controls) + len(self.instruments))
        strength = Strength(
            fit.instruments[:, indices], fit.regressors[:, indices], long_run, factor
        )
        threshold = strength.threshold(strength.effective[0], fit.residual[indices], "2sls")
        return HorizonFit(horizon, errors, rows.n, strength.effective, threshold=threshold)

    def _check(self, first: int, fit: LinearFit, x: Array, z: Array | None) -> None:
        def first_fault(faults: Array) -> tuple[int, int] | None:
            found = np.argwhere(faults)
            return (first + found[0, 0], found[0, 1]) if len(found) else None

        x_lengths = np.linalg.norm(fit.regressors, axis=-1)
        z_lengths = np.linalg.norm(fit.instrument_triangle, axis=-2)
        explained = x_lengths <= _EXPLAINED * np.linalg.norm(x, axis=-1)
        if z is not None:
            explained = np.hstack([z_lengths <= _EXPLAINED * np.linalg.norm(z, axis=-1), explained])
        names = self.instrument_names + self.shock_names
        if fault := first_fault(explained):
            h, k = fault
            raise InputError(
                f"The {names[k]} has no variation at horizon {h}, beyond what the controls "
                "explain. Check the sample, and that it is not among the controls."
            )
        if fault := first_fault(diagonal(fit.instrument_triangle) <= _COLLINEAR * z_lengths):
            h, k = fault
            raise InputError(
                f"The {names[k]} is collinear with {listing(names[:k])} at horizon {h}. Remove one."
            )
        if fault := first_fault(~(diagonal(fit.fitted_triangle) > _UNRELATED * x_lengths)):
            h, k = fault
            raise InputError(
                f"The instruments are exactly unrelated to the {self.shock_names[k]} at horizon "
                f"{h}. Use others."
            )


def _leverages(fit: LinearFit, controls: CrossProducts) -> list[Array | None]:
    """(n,) for each horizon, in the regression on the controls and the first stage's fits."""
    basis, _ = orthonormalize(fit.regressors @ transpose(fit.instruments))
    by_controls = (controls.inverse @ controls.controls * controls.controls).sum(-2)
    return list(by_controls + ((basis @ fit.instruments) ** 2).sum(-2))
