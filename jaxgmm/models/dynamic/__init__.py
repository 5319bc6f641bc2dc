"""Difference and system GMM."""

from jaxgmm.models.dynamic.model import dynamic_panel

__all__ = ["dynamic_panel"]
