"""One-step, two-step, iterated GMM and the CUE, written once for every criterion."""

from jaxgmm.core.estimators.estimation import Choices, Estimation, FirstStep, Steps
from jaxgmm.core.estimators.methods import (
    ESTIMATORS,
    ONE_STEP,
    Estimate,
    Estimator,
    choose_estimator,
    weight_root,
)

__all__ = [
    "ESTIMATORS",
    "ONE_STEP",
    "Choices",
    "Estimate",
    "Estimation",
    "Estimator",
    "FirstStep",
    "Steps",
    "choose_estimator",
    "weight_root",
]
