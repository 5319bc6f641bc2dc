"""GMM as pure functions of arrays, for use under your own jit, vmap and grad."""

from jaxgmm.core.api import fit, long_run_cov, test

__all__ = ["fit", "long_run_cov", "test"]
