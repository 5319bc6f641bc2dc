"""One replication of the switchback study: the errors of the lag effects, and their covariance."""

import jax.numpy as jnp
import numpy as np

from jaxgmm.core import long_run_cov
from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import HAC
from jaxgmm.core.distributions import multiplier
from jaxgmm.core.experiments.assignment import Discrete
from jaxgmm.core.experiments.estimator import Experiment
from jaxgmm.core.experiments.terms import LagTerms
from jaxgmm.designs.processes import switchback
from jaxgmm.models.switchback.model import default_lags

LAGS = 5
_TRUTH = 0.5 * 0.5 ** np.arange(LAGS + 1)  # the design's effect, which halves with each lag


def switchback_errors(key: Array, n: int) -> dict[str, Array]:
    """The paper's estimator, which has no intercept, with its covariance at each bandwidth."""
    data = switchback(key, n)
    rows = n - LAGS
    assignment = Discrete(data["z"], probabilities=np.full((2, n), 0.5))
    sources = np.arange(LAGS, n) - np.arange(LAGS + 1)[:, None]
    terms = LagTerms(assignment, sources, interactions=False)
    no_controls = np.empty((0, rows))
    experiment = Experiment(terms, np.ones(n), data["y"][LAGS:], no_controls, "full")
    estimate, influence = experiment.estimate(data["z"])
    error = estimate - _TRUTH
    choices = [HAC(lags) for lags in (0, 1, 5, default_lags(n))]
    covs = jnp.stack([rows * long_run_cov(influence.T, cov) for cov in choices])
    covered = jnp.abs(error) <= multiplier(0.95) * jnp.sqrt(jnp.diag(covs[-1]))
    return {"error": error, "covered": covered, "cov": covs}
