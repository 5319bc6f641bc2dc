"""Kernel estimates in time: the choice, its kernels and bandwidth rules, and its filters."""

from jaxgmm.core.covariance.hac.choice import HAC

__all__ = ["HAC"]
