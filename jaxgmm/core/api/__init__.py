"""The face of `core`: pure functions for use under jit, vmap and grad."""

from jaxgmm.core.api.functions import FitResult, TestResult, fit, long_run_cov, test

__all__ = ["FitResult", "TestResult", "fit", "long_run_cov", "test"]
