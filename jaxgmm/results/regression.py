"""What the fit of one linear equation keeps for its residuals, its predictions and tables."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.checks import counted, listing
from jaxgmm.core.errors import EstimationWarning, InputError, warn
from jaxgmm.core.solvers.intervals import Intervals
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.frames.formulas.matrix import NEW_LABEL
from jaxgmm.frames.formulas.recipe import Recipe
from jaxgmm.frames.selection import Selection

_SAME_FIT = 1e-6  # of the outcome's largest value


class Effect(NamedTuple):
    """One absorbed factor's estimates."""

    name: Any
    labels: pd.Index
    values: Array  # for each label, with NaN for one that was not used
    parts: dict[int, Array]  # for each other factor, the connected part in which each label lies


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression:
    params: pd.Series
    outcome: pd.Series  # on the rows that were used, like the next two
    residuals: Array
    weights: Array | None
    has_constant: bool
    effective_f: float | None
    recipe: Recipe
    effects: list[Effect]
    robust_sets: Callable[[], dict[str, Intervals]]
    is_differenced: bool = False  # whether the outcome and the predictions are first differences
    serial: dict[int, float] | None = None  # a dynamic panel's tests of its residuals, by order

    @property
    def fitted(self) -> Array:
        return self.outcome.to_numpy() - self.residuals

    @property
    def columns(self) -> list[Any]:
        """The names that a prediction reads."""
        absorbed = [effect.name for effect in self.effects]
        parts = [part.strip() for name in absorbed for part in str(name).split(":")]
        return self.recipe.names + absorbed + parts

    @property
    def r_squared(self) -> float:
        outcome = self.outcome.to_numpy()
        if self.has_constant:
            outcome = outcome - np.average(outcome, weights=self.weights)
        left, total = np.average([self.residuals**2, outcome**2], 1, self.weights)
        return float(1 - left / total)

    @eager
    def predict(self, data: Any, caller: Mapping[str, Any], sample: CovariateReader) -> pd.Series:
        if self.recipe.lost:
            self._check_functions(caller, sample)
        selection = self.recipe.selection(data)
        predictions = self._predictions(selection, caller)
        for reason, count in selection.reasons.items():
            if reason.startswith(NEW_LABEL):
                warn(f"There is no prediction for {counted(count, 'row')} {reason}.")
        return pd.Series(predictions, selection.timeline.table.index, name="fitted")

    def state(self) -> dict[str, Any]:
        """As plain values, with the sets in place of the model that finds them."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimationWarning)
            sets = self.robust_sets()
        effects = [effect._asdict() for effect in self.effects]
        return vars(self) | {"recipe": self.recipe.state(), "effects": effects, "robust_sets": sets}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Regression":
        objects = {
            "recipe": Recipe.from_state(state["recipe"]),
            "effects": [Effect(**effect) for effect in state["effects"]],
            "robust_sets": state["robust_sets"].copy,
        }
        return cls(**state | objects)

    def _check_functions(self, caller: Mapping[str, Any], sample: CovariateReader) -> None:
        again = self._predictions(self.recipe.selection(sample.table.frame), caller)[sample.rows]
        if not (np.abs(again - self.fitted) <= _SAME_FIT * self.outcome.abs().max()).all():
            raise InputError(
                f"Here {listing(self.recipe.lost)} gives other values than in the fit, which "
                "pickling kept without it. Define it as it was."
            )

    def _predictions(self, selection: Selection, caller: Mapping[str, Any]) -> np.ndarray:
        timeline = selection.timeline
        predictions = np.full(timeline.table.n, np.nan)
        parts = self.recipe.regressors(selection, caller)
        if parts is None:
            return predictions
        names = self.params.index
        places = pd.Index(parts.controls.names + parts.endogenous.names).get_indexer(names)
        if (places < 0).any():
            raise InputError(
                f"These rows give no column {names[places < 0][0]!r}. Give each column the type "
                "that it had in the fit."
            )
        columns = np.concatenate([parts.controls.values, parts.endogenous.values])[places]
        levels = np.full(timeline.n, np.nan)
        levels[selection.keep] = self.params.to_numpy() @ columns
        levels += self._sum_of_effects(selection)
        levels[~selection.keep] = np.nan
        earlier = timeline.lag(levels, 1) if self.is_differenced else 0.0
        predictions[timeline.order] = levels - earlier
        return predictions

    def _sum_of_effects(self, selection: Selection) -> np.ndarray:
        """Only within a connected part of the sample is a sum of two effects identified."""
        timeline = selection.timeline
        totals = np.zeros(timeline.n)
        places = []
        for name, labels, values, _ in self.effects:
            codes, given = timeline.table.labels(name)
            codes = codes[timeline.order]
            selection.drop(codes < 0, f"missing {name}")
            places.append(np.append(labels.get_indexer(given), -1)[codes])
            totals += np.append(values, np.nan)[places[-1]]
            selection.drop(np.isnan(totals), f"{NEW_LABEL} {name}")
        for (j, first), (k, second) in itertools.combinations(enumerate(self.effects), 2):
            is_apart = first.parts[k][places[j]] != second.parts[j][places[k]]
            selection.drop(np.asarray(is_apart), f"{NEW_LABEL} {first.name}:{second.name}")
        return totals
