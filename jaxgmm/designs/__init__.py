"""The papers' data-generating processes, as JAX functions of a key for use in `monte_carlo`."""

from jaxgmm.designs.panels import panel
from jaxgmm.designs.processes import nkpc, nkpc_moments, switchback

__all__ = ["nkpc", "nkpc_moments", "panel", "switchback"]
