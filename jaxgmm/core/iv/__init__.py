"""The fits and the criteria of one linear equation under one covariance."""

from jaxgmm.core.covariance import LongRun
from jaxgmm.core.iv.classical import ClassicalIV
from jaxgmm.core.iv.general import GeneralIV
from jaxgmm.core.iv.interface import LinearEstimate, LinearIV
from jaxgmm.core.linear.equation import Equation

__all__ = ["LinearIV", "LinearEstimate", "linear_iv"]


def linear_iv(equation: Equation, long_run: LongRun, residual_df: int) -> LinearIV:
    if long_run.is_separable:
        return ClassicalIV(equation, long_run, residual_df)
    return GeneralIV(equation, long_run)
