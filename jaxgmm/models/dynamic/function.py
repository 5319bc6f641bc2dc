"""`dynamic_panel`."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from jaxgmm.core.backend import eager
from jaxgmm.core.checks import flag
from jaxgmm.core.covariance import Cluster
from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import Table, name_of, names_of
from jaxgmm.frames.formulas.scope import scope_of
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.dynamic.model import DynamicPanel
from jaxgmm.models.dynamic.reading import DynamicOptions, read_panel
from jaxgmm.models.dynamic.roles import read_lags


def dynamic_panel(
    formula: str,
    data: Any,
    *,
    unit: str,
    time: str | Sequence[str],
    gmm: Mapping[str, tuple[int, int | None]],
    instruments: str | Sequence[str] = (),
    system: bool = False,
    collapse: bool = False,
    time_effects: bool = True,
    small: bool = False,
) -> DynamicPanel:
    """A linear panel model with unit effects, whose regressors are instrumented by their own past.

    The effects are removed by first differences, and errors are clustered by unit.

    Parameters
    ----------
    formula : str
        The equation in levels, as in "y ~ lag(y) + x". It runs as Python, as in `iv`.
    data : DataFrame or dict of arrays
        A row for each unit and period. The panel may be unbalanced, and have gaps.
    unit, time : str
        The columns that name the unit and the period. `time` may be a list, as in `iv`.
    gmm : dict
        The first and last lag of each variable that serves as an instrument period by period, as in
        {"y": (2, None)}. Start at 2 for the outcome or an endogenous variable, and at 1 for a
        predetermined one. A regressor that reads none of them instruments itself.
    instruments : str or list of str, optional
        Further columns or terms that are strictly exogenous. A missing instrument counts as zero.
    system : bool, default False
        Add the equations in levels. A first lag of a gives them the difference at lag a - 1 as an
        instrument. The other instruments must then be uncorrelated with the unit effects too.
    collapse : bool, default False
        Make one instrument of each lag, for all periods together.
    time_effects : bool, default True
        Add a dummy for each period.
    small : bool, default False
        As in `Cluster`: allow for few units.

    Returns
    -------
    model
        With `fit`, `test`, `confidence_set`, `confidence_region`, `criterion` and `test_moments`.

    References
    ----------
    Arellano and Bond (1991), Review of Economic Studies 58, 277-297. Blundell and Bond (1998),
    Journal of Econometrics 87, 115-143. Roodman (2009), Stata Journal 9, 86-136.

    Examples
    --------
    >>> y = np.random.RandomState(0).randn(500, 6) @ np.triu(0.5 ** abs(np.r_[:6] - np.c_[:6]))
    >>> panel = {"y": y.ravel(), "i": np.repeat(range(500), 6), "t": np.tile(range(6), 500)}
    >>> model = jg.dynamic_panel("y ~ lag(y)", panel, unit="i", time="t", gmm={"y": (2, None)})
    >>> print(f"{model.fit().params['lag(y)']:.2f}")
    0.47
    """
    if not isinstance(formula, str):
        raise InputError(
            'dynamic_panel takes the formula first, as in dynamic_panel("y ~ lag(y)", data, ...).'
        )
    unit = name_of("unit", unit)
    cov = Cluster(unit, small=flag("small", small))
    request = DynamicOptions(
        formula=formula,
        lags=read_lags(gmm),
        instruments=names_of("instruments", instruments),
        system=flag("system", system),
        collapse=flag("collapse", collapse),
        time_effects=flag("time_effects", time_effects),
        scope=scope_of(sys._getframe(1)),
    )

    @eager
    def build() -> DynamicPanel:
        selection = Selection(Timeline(Table(data), time, unit))
        return DynamicPanel(read_panel(request, selection), request, selection, cov)

    return build()
