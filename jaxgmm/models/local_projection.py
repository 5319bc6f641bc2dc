"""Local projections for one time series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgmm.core.backend import Array, diagonal, eager
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import choice, listing, whole_number
from jaxgmm.core.covariances import HAC, Covariance, Robust, checked
from jaxgmm.core.errors import InputError
from jaxgmm.core.freezing import Rows, describe
from jaxgmm.frames.columns import Table, name_of, names_of
from jaxgmm.frames.covariates import Covariates
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.first_stage import Strength, stata_factor
from jaxgmm.models.horizons import Horizon, impulse_response, summarize
from jaxgmm.models.regression import (
    MOST_HORIZONS,
    RESPONSES,
    Responses,
    check_varies,
    partial_out,
    two_stage,
)
from jaxgmm.models.reports import refrozen, sample_facts
from jaxgmm.results.response import ImpulseResponse

_ENTRIES = 2e7  # of the controls in one batch of horizons


@eager
def local_projection(
    data: Any,
    outcome: str,
    shock: str,
    *,
    horizons: int,
    instruments: Sequence[str] = (),
    controls: Sequence[str] = (),
    lags: int = 0,
    lagged: Sequence[str] | None = None,
    response: str = "level",
    state: str | None = None,
    cov: Covariance | None = None,
    time: str | None = None,
) -> ImpulseResponse:
    """The response of `outcome` to `shock` at horizons 0 to `horizons`, by OLS or 2SLS.

    Each regression has a constant, `controls`, and `lags` lags of `lagged`, which is by default the
    outcome, the shock and the instruments. `response` is "level", "difference", "sum" or
    "multiplier". `state` names a dummy or weight that is interacted with everything. `cov` is by
    default Robust() if there are lags, and otherwise HAC(lags=h + 1) at horizon h.
    """
    horizons, lags = (
        whole_number("horizons", horizons, 0, MOST_HORIZONS),
        whole_number("lags", lags, 0, 1000),
    )
    choice("response", response, RESPONSES)
    instruments, controls = names_of("instruments", instruments), names_of("controls", controls)
    outcome, shock = name_of("outcome", outcome), name_of("shock", shock)
    if names_of("lagged", lagged) and not lags:
        raise InputError("lagged has no effect while lags=0. Give the number of lags.")
    default = dict.fromkeys([outcome, shock, *instruments])
    lagged = names_of("lagged", default if lagged is None else lagged)
    lags *= bool(lagged)
    timeline = Timeline(Table(data), time)
    base = Selection(timeline)
    y, x = timeline.numbers(outcome), timeline.numbers(shock)
    z = np.array([timeline.numbers(name) for name in instruments]).reshape(-1, timeline.n)
    for name, values in zip([shock, *instruments], [x, *z], strict=True):
        base.require(values, name)
    w = _controls(timeline, base, controls, lagged, lags)
    weights = np.ones((1, timeline.n)) if state is None else _states(timeline, base, state)
    terms = [str(shock)] if state is None else [f"{state}=1", f"{state}=0"]
    least = len(terms) * (len(w) + max(len(z), 1)) + 1

    ys, xs, selections = [], [], []
    outcomes, shocks = Responses(timeline, y, response), Responses(timeline, x, response)
    for h in range(horizons + 1):
        ys.append(next(outcomes))
        xs.append(next(shocks) if response == "multiplier" else x)
        selections.append(base.copy())
        selections[h].require(ys[h], f"{outcome} at the horizon")
        selections[h].require(xs[h], f"{shock} at the horizon")
        selections[h].rows(least, f"The regression at horizon {h}")
    check_varies(outcome, y)
    masks = np.array([selection.keep for selection in selections])
    used = np.flatnonzero(masks.any(0))
    masks, weights = masks[:, used], weights[:, used]
    for h in (
        np.flatnonzero(~(masks @ (weights.T > 0)).all(1)).tolist() if state is not None else ()
    ):
        which = "always" if weights[0, masks[h]].any() else "never"
        raise InputError(
            f"The state {state!r} is {which} on in the rows used at horizon {h}. Both states must "
            "occur."
        )

    def interacted(series: Array) -> Array:
        return (weights[:, None] * series[..., None, :, used]).reshape(
            *series.shape[:-2], -1, len(used)
        )

    basis = orthonormalize(interacted(w))[0]
    basis = basis[basis.any(1)]
    covs = [
        checked(cov) if cov is not None else Robust() if lags else HAC(lags=h + 1)
        for h in range(horizons + 1)
    ]
    rows, found = timeline.rows(used, covs[0]), []
    regression = _Regression(
        basis, interacted(z) if len(z) else None, rows, shock, instruments, terms
    )
    step = max(int(_ENTRIES // basis.size), 1)
    for first in range(0, horizons + 1, step):
        batch = slice(first, first + step)
        found += regression.run(
            first,
            masks[batch],
            interacted(np.array(xs[batch])[:, None]),
            np.array(ys[batch])[:, used],
            covs[batch],
        )

    covariance = describe(covs[0], found[0].long_run)
    if (last := describe(covs[-1], found[-1].long_run)) != covariance:
        covariance += f" at horizon 0; {last} at horizon {horizons}"
    described = [
        *map(str, controls),
        *(
            [f"{lags} lag{'s' * (lags > 1)} of {', '.join(map(str, lagged))}"]
            if lags and lagged
            else []
        ),
    ]
    facts = [("Instruments", ", ".join(map(str, instruments)))] * bool(instruments) + [
        ("Controls", "; ".join(["a constant", *described]))
    ]
    facts += [
        ("Covariance", covariance),
        *sample_facts(timeline, selections[0], f"{found[0].nobs:,} at horizon 0"),
    ]
    label = RESPONSES[response].format(y=outcome)
    title = (
        f"Local projection of {label} on "
        f"{f'the sum of {shock}' if response == 'multiplier' else shock}, by "
        f"{'2SLS' if instruments else 'OLS'}"
    )
    label = (
        f"Multiplier of {shock} on {outcome}"
        if response == "multiplier"
        else f"Response of {label}"
    )
    return impulse_response(
        found, rows, terms, label, title, facts, Covariates(timeline.table, timeline.order[used])
    )


def _controls(
    timeline: Timeline, selection: Selection, controls: list[Any], lagged: list[Any], lags: int
) -> Array:
    if len(lagged) * lags >= timeline.n:
        raise InputError(
            f"{lags} lags of {len(lagged)} series leave horizon 0 without enough of the "
            f"{timeline.n} rows. Use fewer lags."
        )
    blocks = [np.ones((1, timeline.n)), selection.covariates(controls)]
    for name in lagged if lags else ():
        values = timeline.numbers(name)
        blocks.append(np.array([timeline.lag(values, lag) for lag in range(1, lags + 1)]))
        selection.require(blocks[-1], f"a lag of {name}")
    return np.concatenate(blocks)


def _states(timeline: Timeline, selection: Selection, state: Any) -> Array:
    weight = timeline.numbers(state)
    selection.require(weight, state)
    for row in np.flatnonzero((weight < 0) | (weight > 1)).tolist():
        raise InputError(
            f"The state {state!r} is {weight[row]:g} in {timeline.name_of(row)}. It must be a "
            "dummy, or a weight from 0 to 1."
        )
    if (
        selection.keep.any()
        and np.ptp(weight[selection.keep]) == 0
        and 0 < weight[selection.keep][0] < 1
    ):
        raise InputError(
            f"The state {state!r} has no variation, so the two states cannot be told apart."
        )
    return np.array([weight, 1 - weight])


class _Regression:
    """A batch of horizons, each with zeros in the rows that it lacks."""

    def __init__(
        self,
        controls: Array,
        instruments: Array,
        rows: Rows,
        shock: Any,
        names: list[Any],
        terms: list[str],
    ) -> None:
        self.controls, self.instruments, self.rows, self.terms = controls, instruments, rows, terms
        states = [""] if len(terms) == 1 else [f" in state {term}" for term in terms]
        self.shocks = [f"shock {shock!r}{state}" for state in states]
        self.names = [
            f"instrument {name!r}{state}" for state in states for name in names
        ] or self.shocks

    def run(
        self, first: int, masks: Array, x: Array, y: Array, covs: list[Covariance]
    ) -> list[Horizon]:
        z = (
            x[:, :0]
            if self.instruments is None
            else np.broadcast_to(self.instruments, (len(x), *self.instruments.shape))
        )
        raw = np.where(masks[:, None], np.concatenate([z, x, y[:, None]], 1), 0.0)
        series = partial_out(self.controls * masks[:, None], raw)
        sizes, d = np.linalg.norm(raw, axis=-1), z.shape[1]
        lost = np.linalg.norm(series, axis=-1) <= 1e-11 * sizes
        for h, k in zip(*np.nonzero(lost[:, :-1]), strict=True):
            raise InputError(
                f"The {(self.names[:d] + self.shocks)[k]} has no variation at horizon "
                f"{first + h}, beyond what the controls explain. Check the sample, and that it is "
                "not among the controls."
            )
        x, y = series[:, d:-1], series[:, -1]
        z, triangle = orthonormalize(series[:, :d] if d else x)
        for h, k in zip(
            *np.nonzero(diagonal(triangle) <= 1e-9 * np.linalg.norm(triangle, axis=-2)), strict=True
        ):
            raise InputError(
                f"The {self.names[k]} is collinear with {listing(self.names[:k])} at horizon "
                f"{first + h}. Remove one."
            )
        estimate, bread, identified = two_stage(z, x, y)
        for h, k in zip(*np.nonzero(~identified), strict=True):
            raise InputError(
                f"The instruments are exactly unrelated to the {self.shocks[k]} at horizon "
                f"{first + h}. Use others."
            )
        residual = y - (estimate[:, None] @ x)[:, 0]
        residual[np.linalg.norm(residual, axis=-1) <= 1e-12 * sizes[:, -1]] = 0.0
        products = np.concatenate([-x, residual[:, None]], 1)[:, :, None] * z[:, None]

        found = []
        for h, (mask, cov) in enumerate(zip(masks, covs, strict=True)):
            places = np.flatnonzero(mask)
            rows = Rows(
                len(places),
                self.rows.periods[places],
                tuple(codes[places] for codes in self.rows.clusters),
            )
            horizon = summarize(
                places, rows, cov, estimate[h], bread[h], products[h][..., places], rows.n
            )
            if d:
                horizon = horizon._replace(
                    effective_f=self._strength(horizon, z[h][:, places], x[h][:, places])
                )
            found.append(horizon)
        return found

    def _strength(self, horizon: Horizon, z: Array, x: Array) -> list[float]:
        def variance(instruments: Array, residual: Array) -> Array:
            scores = instruments * residual
            return refrozen(horizon.cov, horizon.long_run, horizon.rows, scores).variance(scores)

        factor, strength = (
            stata_factor(horizon.long_run, horizon.nobs, len(self.controls) + len(z)),
            Strength(z, x, variance),
        )
        return [factor * strength.effective(j) for j in range(len(x))]
