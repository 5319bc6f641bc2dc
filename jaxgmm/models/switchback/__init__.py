"""Time-series experiments, in which a treatment is switched at random."""

from jaxgmm.models.switchback.model import switchback
from jaxgmm.models.switchback.power import switchback_power

__all__ = ["switchback", "switchback_power"]
