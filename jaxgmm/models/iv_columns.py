"""A linear model's columns in one orthonormal basis, and the checks that this makes possible."""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import dependent_rows, orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear import Linear
from jaxgmm.frames.effects import Effects
from jaxgmm.frames.formulas import Parts
from jaxgmm.frames.selection import Selection


class Columns:
    """The controls, instruments, endogenous regressors and outcome, in that order."""

    def __init__(
        self, names: Parts, values: Parts, effects: Effects | None, selection: Selection
    ) -> None:
        stays = [
            k for k, name in enumerate(names.controls) if effects is None or name != "Intercept"
        ]
        controls = [names.controls[k] for k in stays]
        self.controls = len(controls)
        self.instrument_names, self.regressor_names = (
            controls + names.instruments,
            controls + names.endogenous,
        )
        self._names = np.array(self.instrument_names + names.endogenous + names.outcome, object)
        moments = len(self.instrument_names)
        self._variables = np.r_[: self.controls, moments : len(self._names)]
        self._check_counts(names)
        absorbed = 0 if effects is None else effects.rank
        purpose = f"A model with {moments} moments" + f" and {absorbed:,} absorbed effects" * bool(
            absorbed
        )
        self.residual_df = len(selection.rows(moments + absorbed + 1, purpose)) - moments - absorbed

        series = np.concatenate(
            [values.controls[stays], values.instruments, values.endogenous, values.outcome]
        )
        if effects is not None:
            before = np.ptp(series, axis=1)
            for name in self._names[np.ptp(effects.remove(series), axis=1) <= 1e-9 * before]:
                raise InputError(
                    f"The absorbed effects explain {name!r} fully. Remove it from the formula, or "
                    "absorb less."
                )
        self._basis, self._triangle = orthonormalize(series)
        self._check_rank(" and the absorbed effects" * bool(absorbed))

    def _check_counts(self, names: Parts) -> None:
        if not self.regressor_names:
            raise InputError("The formula has no regressors to estimate. Add one.")
        if len(names.instruments) < len(names.endogenous):
            raise InputError(
                f"There are too few instruments: {len(names.instruments)} "
                f"({listing(names.instruments)}) for {len(names.endogenous)} endogenous "
                f"regressors ({listing(names.endogenous)}). Add instruments."
            )
        for name in self.regressor_names:
            if self.regressor_names.count(name) > 1:
                raise InputError(f"Two regressors are named {name!r}. Rename the column.")

    def _check_rank(self, beside: str) -> None:
        moments = len(self.instrument_names)
        for places, role in (
            (np.arange(moments), "instrument"),
            (self._variables, "endogenous regressor"),
        ):
            if not (found := dependent_rows(orthonormalize(self._triangle.T[places])[1])):
                continue
            *others, last = places[found]
            name, rest = self._names[last], listing(self._names[others])
            if not others:
                raise InputError(
                    f"{name!r} is zero in every row that is used. Remove it, or check the sample."
                )
            if last == len(self._names) - 1:
                raise InputError(
                    f"{rest}{beside} fit the outcome {name!r} exactly, which leaves no error. "
                    "Remove the regressor that repeats it."
                )
            if last >= self.controls > max(others):
                raise InputError(
                    f"The controls {rest}{beside} explain the {role} {name!r} fully: they are "
                    "collinear. Remove or replace it."
                )
            kind = "controls" if last < self.controls else f"{role}s"
            raise InputError(
                f"The {kind} are collinear: {name!r} is a combination of {rest}{beside}. Remove "
                "one of them."
            )

    @property
    def to_raw(self) -> Array:
        """The instruments in the user's units are this times the orthonormal ones."""
        moments = len(self.instrument_names)
        return self._triangle[:moments, :moments].T

    def linear(self, order: np.ndarray) -> Linear:
        """The model with its controls in this order."""
        moments = len(self.instrument_names)
        instruments = self._basis[:moments]
        if not np.array_equal(order, np.arange(self.controls)):
            instruments = (
                orthonormalize(self.to_raw[np.r_[order, self.controls : moments]])[0] @ instruments
            )
        places = np.concatenate([order, self._variables[self.controls :]])
        rotation, triangle = orthonormalize(
            self._triangle.T[places] * np.append(-np.ones(len(places) - 1), 1)[:, None]
        )
        return Linear(instruments, rotation @ self._basis, triangle)

    def completed(self, inner: np.ndarray, values: Array) -> Array:
        """All coefficients, with the controls outside `inner` by least squares."""
        theta, coordinates = np.zeros(len(self.regressor_names)), self._triangle.T[self._variables]
        theta[inner] = values
        if len(out := np.setdiff1d(np.arange(len(theta)), inner)):
            basis, triangle = orthonormalize(coordinates[out])
            theta[out] = np.linalg.solve(
                triangle, basis @ (coordinates[-1] - theta @ coordinates[:-1])
            )
        return theta
