"""The projection adjustment for design-based inference, shared by every result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.backend.linalg import dependent_rows, inverse_root, orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.covariances import EWC, Cluster, Covariance, Homoskedastic
from jaxgmm.core.distributions import two_sided
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.freezing import Rows, freeze, independent_pieces
from jaxgmm.core.long_run import LongRun
from jaxgmm.results.estimates import Estimates

# what the user passed -> names, and values (covariates by rows)
Reader: TypeAlias = Callable[[Any], tuple[list[str], Array]]

NOTE = (
    "std_error is adjusted for the covariates, and is for the effect in this history as only the "
    "shocks are redrawn. It holds if the covariates have no long-run covariance with the shocks' "
    "innovations, which the data cannot confirm. unadjusted_error uses the same centred covariance."
)


class Influence(NamedTuple):
    """Each row's contribution to the error of some estimates, with its covariance choice."""

    values: Array  # estimates by rows
    cov: Covariance  # with its bandwidth fixed
    rows: Rows
    scale: float = 1.0


class Adjusted(NamedTuple):
    plain: Array  # the centred covariance before the adjustment
    cov: Array
    residuals: Array  # the influence, less its long-run projection on the covariates
    concerns: list[str]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Adjustable(Estimates):
    """Estimates from one sample, with each row's influence on them."""

    _cov: Array
    _influence: Influence
    _read: Reader

    @property
    def cov(self) -> pd.DataFrame:
        return self._square(self._cov)

    @eager
    def adjust(self, covariates: Any) -> Self:
        """The same estimates, with design-based errors that project out
        predetermined covariates.
        """
        names, values = self._read(covariates)
        found = adjust(self._influence, names, values)
        cov, plain = (
            np.where(np.isfinite(self._cov), part, self._cov) for part in (found.cov, found.plain)
        )
        noted = self._with(*report(names, found.concerns))
        return replace(
            noted, _cov=cov, _errors=np.sqrt(np.diag(cov)), _unadjusted=np.sqrt(np.diag(plain))
        )


def adjust(
    influence: Influence, names: list[str], covariates: Array, alarm: float = 0.01
) -> Adjusted:
    """Ω_gg - Ω_gc Ω_cc⁻¹ Ω_cg, which the sandwich passes through since it is linear."""
    if isinstance(influence.cov, Homoskedastic):
        raise InputError(
            "adjust needs a covariance that lets the moments vary. Fit with Robust() or HAC()."
        )
    concerns, missing = [], np.isnan(covariates)
    for name in np.array(names)[missing.all(1)]:
        raise InputError(
            f"The covariate {str(name)!r} is missing in every row that was used. Leave it out."
        )
    if missing.any():
        lacking = listing(dict.fromkeys(np.array(names)[missing.any(1)]))
        concerns.append(
            f"{lacking}: missing in some rows, where the covariate's mean takes its place."
        )
    level = np.nanmax(abs(covariates), axis=1)
    covariates = np.nan_to_num(covariates - np.nanmean(covariates, axis=1, keepdims=True))
    for name in np.array(names)[abs(covariates).max(1) <= 1e-13 * level]:
        raise InputError(
            f"The covariate {str(name)!r} does not vary in the rows that were used. Leave it out."
        )
    basis, triangle = orthonormalize(covariates)
    if dependent := dependent_rows(triangle):
        raise InputError(
            f"The covariates {listing(dict.fromkeys(names[k] for k in dependent))} are collinear. "
            "Leave one out."
        )

    cov = influence.cov if isinstance(influence.cov, EWC) else replace(influence.cov, center=True)
    joint, count = np.concatenate([influence.values, basis]), len(influence.values)
    long_run = replace(freeze(cov, influence.rows, joint), scale=influence.scale)
    variance = long_run.variance(joint)
    if len(long_run.groups) == 3 and np.isnan(inverse_root(variance)).any():
        variance = long_run.without_intersection().variance(joint)
        concerns.append(
            "The two-way matrix with the covariates is not positive definite, so the sum of the "
            "one-way ones is used."
        )
    pieces, root = independent_pieces(long_run), inverse_root(variance[count:, count:])
    if np.isnan(root).any() or (
        long_run.kind in ("cluster", "cosine", "robust") and len(names) >= pieces - 1
    ):
        raise InputError(
            f"{len(names)} covariates are too many for about {pieces:.0f} independent pieces of "
            "data. Use fewer."
        )
    if len(names) > 0.1 * pieces:
        concerns.append(
            f"There are too many covariates for the sample: {len(names)}, against about "
            f"{pieces:.0f} independent pieces of data. They explain some variance by chance, so "
            "the adjusted errors may be too small."
        )
    if not isinstance(cov, Cluster):
        concerns += [
            f"Earlier moments predict the covariate {name!r}. If that is because it responds to "
            "past shocks, as a lagged outcome does, the adjusted errors may be far too small: "
            "leave it out."
            for name in _responsive(influence, long_run, names, covariates, alarm)
        ]
    explained = root @ variance[count:, :count]
    plain = variance[:count, :count]
    return Adjusted(
        plain,
        plain - explained.T @ explained,
        influence.values - explained.T @ root @ basis,
        concerns,
    )


def report(names: Sequence[str], concerns: Sequence[str]) -> tuple[tuple[str, str], list[str]]:
    """Warn, and return the fact and the notes for the summary."""
    return ("Adjusted for", ", ".join(dict.fromkeys(names))), [
        NOTE,
        *map(warn, dict.fromkeys(concerns)),
    ]


def _responsive(
    influence: Influence, long_run: LongRun, names: list[str], covariates: Array, alarm: float
) -> list[str]:
    """The covariates whose innovations earlier moments predict, at a Bonferroni level.

    A valid persistent covariate is correlated with earlier moments too, through their mean. So
    what is tested is the part of it that its own past does not predict.
    """
    grid = replace(freeze(EWC(1), influence.rows), center=True)
    scores, covariates = grid.prepare(influence.values), grid.prepare(covariates)
    span, own = scores.shape[-1], 4
    lags = min(
        max(int(np.ceil(long_run.bandwidth or span / independent_pieces(long_run))), own), span // 5
    )
    if span < 10 * own:
        return []
    found = []
    for name, series in zip(names, covariates, strict=True):
        past = orthonormalize(np.array([series[own - j : span - j] for j in range(1, own + 1)]))[0]
        innovation = series[own:] - past @ series[own:] @ past
        if innovation @ innovation <= 1e-12 * series @ series:
            continue  # a trend or a season: nothing in it is news

        def ratio(earlier: Array, innovation: Array = innovation, past: Array = past) -> Array:
            earlier = earlier - earlier @ past.T @ past
            products = earlier * innovation
            fit = products.sum(-1) ** 2 / (earlier**2).sum(-1) / (innovation @ innovation)
            return abs(products.sum(-1)) / np.sqrt(
                (products**2).sum(-1) * np.maximum(1 - fit, 1e-9)
            )

        padded = np.pad(scores, [(0, 0), (lags, 0)])
        largest, recent = 0.0, np.zeros((len(scores), span - own))
        for j in range(1, lags + 1):
            earlier = padded[:, lags + own - j : lags + span - j]
            largest, recent = (
                max(largest, np.nan_to_num(ratio(earlier)).max()),
                recent + earlier / j,
            )
        largest = max(largest, np.nan_to_num(ratio(recent)).max())
        if two_sided(largest) * (lags + 1) * len(scores) * len(names) < alarm:
            found.append(name)
    return list(dict.fromkeys(found))
