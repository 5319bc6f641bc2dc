"""Difference and system GMM."""

from jaxgmm.models.dynamic.function import dynamic_panel

__all__ = ["dynamic_panel"]
