"""GMM as pure functions of arrays, for use under your own jit, vmap and grad."""

from jaxgmm.core.api import confidence_set, fit, long_run_cov, test

__all__ = ["confidence_set", "fit", "long_run_cov", "test"]
