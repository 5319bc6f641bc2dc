"""The face of `core`: pure functions for use under jit, vmap and grad."""

from jaxgmm.core.api.functions import (
    FitResult,
    SetResult,
    TestResult,
    confidence_set,
    fit,
    long_run_cov,
    test,
)

__all__ = ["FitResult", "SetResult", "TestResult", "confidence_set", "fit", "long_run_cov", "test"]
