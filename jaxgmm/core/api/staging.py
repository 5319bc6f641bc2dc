"""Running a task on a problem as one compiled program, with every array as an argument."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import Covariance, Rows
from jaxgmm.core.criteria.choose import Problem
from jaxgmm.core.criteria.nonlinear.evaluator import InTrace
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.keys import value_key
from jaxgmm.core.moments.program import Program, Sample
from jaxgmm.core.moments.tracing import as_before
from jaxgmm.core.solvers.bounds import Bounds

Result = TypeVar("Result")


class Inputs(NamedTuple):
    """The program's arguments. A result can be differentiated in any of them."""

    sample: Sample
    clusters: tuple[Array, ...]
    start: Array
    bounds: Bounds
    root: Array | None  # of the user's first weight
    null: Array | None  # θ, with the tested values in their places
    falls_back: Array | bool = False  # to the covariance's fallback; a task decides it


@dataclass(frozen=True, eq=False)
class Settings:
    """The rest of a problem, which is part of the program."""

    program: Program
    rows: Rows  # without their clusters' labels
    cov: Covariance
    affine: bool | None
    is_for_tests: bool
    optimizer: Any

    def problem(self, inputs: Inputs) -> Problem:
        evaluator = InTrace.of(self.program, inputs.sample, self.rows.n)
        rows = self.rows._replace(clusters=inputs.clusters)
        options = self.affine, self.is_for_tests
        return Problem(evaluator, rows, self.cov, inputs.start, inputs.bounds, *options)


def staged(
    task: Callable[[Settings, Any, Inputs], Result],
    choice: Hashable,
    problem: Problem,
    *,
    root: Array | None = None,
    null: Array | None = None,
    optimizer: Any = None,
) -> Result:
    """task(settings, choice, inputs), where `choice` is the estimator or the test."""
    program = problem.evaluator.program
    rows = problem.rows._replace(clusters=())
    options = problem.affine, problem.is_for_tests
    settings = Settings(program, rows, problem.cov.detached(rows), *options, optimizer)
    sample = problem.evaluator.form.sample
    inputs = Inputs(sample, problem.rows.clusters, problem.start, problem.bounds, root, null)

    def build() -> Callable[[Inputs], Result]:
        return jax.jit(lambda inputs: task(settings, choice, inputs))

    cov_key = value_key(settings.cov.state())
    key: Any = (task, choice, rows, type(settings.cov), cov_key, options)
    is_known = cov_key.is_complete and optimizer is None  # nothing tells two optimisers apart
    run = program.derived(key, build) if is_known else build()
    try:
        with as_before():
            return run(inputs)
    except (NotImplementedError, AttributeError) as error:
        if not program.holds_ref:
            raise
        raise InputError(
            "The moment function uses a ref, which JAX cannot take through the derivatives that "
            "`core` needs. Write x = x.at[i].set(value) in its place."
        ) from error
