"""The tests of one parameter and of the moment conditions, in compiled batches."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

from jaxgmm import core
from jaxgmm.core.api import FitResult
from jaxgmm.core.api.inputs import rows_of
from jaxgmm.core.backend import Array
from jaxgmm.core.distributions import reference
from jaxgmm.core.errors import InputError
from jaxgmm.replications.options import StudyOptions
from jaxgmm.replications.size.designs import SimulatedSample, SizeDesign
from jaxgmm.results.summary import Summary

SIZE = 0.05
TAINT = 0.15
_TESTS = ["t", "subset", "conditional", "projection", "KLM", "CLR", "J", "JKLM"]
_TITLES = {
    0.0: "Size: percent of true nulls rejected at 5%",
    1.0: "Power: percent of false nulls rejected at 5%",
}
_NOTES = [
    "subset, conditional and projection are the AR test's three critical values. t and J come from "
    "the two-step fit. A dash marks a test that is refused, or has no degrees of freedom.",
    "Strength is the nuisance's concentration parameter. The power of J and JKLM is against one "
    "false moment, and that of the others against another value of the parameter.",
]


def tables(options: StudyOptions, designs: Sequence[SizeDesign]) -> list[Summary]:
    rates = pd.concat([_rates(options, design) for design in designs])
    facts = [
        ("Replications", f"{options.reps:,} a cell"),
        ("Error at 5%", f"{100 * (SIZE * (1 - SIZE) / options.reps) ** 0.5:.1f} points"),
        ("Failed", f"{rates['failed'].sum():,}"),
    ]
    summaries = []
    for is_false, title in _TITLES.items():
        own = rates[rates["is_false"] == is_false]
        table = own.pivot(index="design", columns="outcome", values="mean")
        table = table.reindex(index=own["design"].unique(), columns=_TESTS).rename_axis(
            None, axis=1
        )
        entries = table.map(lambda rate: "-" if pd.isna(rate) else f"{100 * rate:.1f}")
        summaries.append(Summary(title, facts, entries, _NOTES))
    return summaries


def _rates(options: StudyOptions, design: SizeDesign) -> pd.DataFrame:
    titles = {float(knob): title for title, knob in design.rows.items()}
    grid: dict[str, list[Any]] = {"knob": list(titles), "is_false": list(_TITLES)}
    rates = options.simulate(_trial_for(design), grid).summary().reset_index()
    return rates.assign(design=rates["knob"].map(titles))


def _trial_for(design: SizeDesign) -> Callable[..., dict[str, Array]]:
    def trial(key: Array, knob: Array, is_false: Array) -> dict[str, Array]:
        shifted = design.draw(key, knob, design.shift * is_false, 0.0 * is_false)
        tainted = design.draw(key, knob, 0.0 * is_false, TAINT * is_false)
        both = jax.tree.map(lambda *parts: jnp.stack(parts), shifted.data, tainted.data)
        start = {"b": 0.0, "g": shifted.nuisance}
        shared: dict[str, Any] = {"cov": design.cov, "bounds": shifted.bounds}

        def pvalue(data: Any, **choice: Any) -> Array:
            return core.test(design.moments, data, start, {"b": 0.0}, **shared, **choice).pvalue

        def fit(data: Any) -> FitResult:
            # Such a covariance takes J's p-value from the centred fit, and `core.fit` gives none.
            cov = design.cov.centered() if design.cov.centres_for_tests else design.cov
            return core.fit(
                design.moments, data, start, method="twostep", cov=cov, bounds=shifted.bounds
            )

        pvalues = _from_fits(design, jax.vmap(fit)(both), shifted)
        for critical in ("subset", "conditional", "projection"):
            with suppress(InputError):  # the table shows what is refused
                pvalues[critical] = pvalue(shifted.data, critical=critical)
        for method, data in (("klm", shifted.data), ("clr", shifted.data), ("jklm", tainted.data)):
            with suppress(InputError):
                pvalues[method.upper()] = pvalue(data, method=method)
        return {name: jnp.where(jnp.isnan(p), jnp.nan, p < SIZE) for name, p in pvalues.items()}

    trial.__name__ = "".join(filter(str.isalnum, next(iter(design.rows))))  # its checkpoint's
    return trial


def _from_fits(design: SizeDesign, fits: FitResult, sample: SimulatedSample) -> dict[str, Array]:
    """The t test from the first of two fits, and J from the second."""
    n = len(sample.data["y"])
    row = {name: column[0] for name, column in sample.data.items()}
    size = 1 + len(sample.nuisance)
    excess = len(design.moments({"b": 0.0, "g": sample.nuisance}, row)) - size
    long_run = design.cov.bind(rows_of(design.cov, None, n))
    squared_ratio = fits.params["b"][0] ** 2 / fits.cov[0, 0, 0]
    pvalues = {"t": reference(1, long_run.correction(size).df).pvalue(squared_ratio)}
    if excess:
        pvalues["J"] = long_run.references.of(excess).pvalue(fits.statistic[1])
    return pvalues
