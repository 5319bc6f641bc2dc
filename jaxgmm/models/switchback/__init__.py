"""Time-series experiments, in which a treatment is switched at random."""

from jaxgmm.models.switchback.model import switchback

__all__ = ["switchback"]
