"""One replication of the switchback study: the errors of the lag effects, and their covariance."""

import jax.numpy as jnp
import numpy as np

from jaxgmm.core.api import long_run_cov
from jaxgmm.core.backend import Array
from jaxgmm.core.covariances import HAC, Robust
from jaxgmm.core.distributions import multiplier
from jaxgmm.core.freezing import Rows
from jaxgmm.designs.processes import switchback
from jaxgmm.models.assignment import Design
from jaxgmm.models.experiment import Experiment

LAGS = 5


def switchback_errors(key: Array, n: int) -> dict[str, Array]:
    """The paper's estimator, which has no intercept, with its covariance at each bandwidth."""
    data, rows = switchback(key, n), n - LAGS
    design = Design(["z"], data["z"], "", np.full((2, n), 0.5))
    sources = np.arange(LAGS, n) - np.arange(LAGS + 1)[:, None]
    experiment = Experiment(
        design,
        np.ones(n),
        sources,
        data["y"][LAGS:],
        np.empty((0, rows)),
        None,
        False,
        "full",
        Robust(),
        Rows(rows),
    )
    estimate, influence = experiment.estimate(data["z"])
    error = estimate - 0.5 * 0.5 ** np.arange(LAGS + 1)
    cov = jnp.stack(
        [
            rows * long_run_cov(influence.T, HAC(lags=lags))
            for lags in (0, 1, 5, int(n**0.25 + 1e-9))
        ]
    )
    return {
        "error": error,
        "covered": abs(error) <= multiplier(0.95) * jnp.sqrt(jnp.diag(cov[-1])),
        "cov": cov,
    }
