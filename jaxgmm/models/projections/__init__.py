"""Local projections, for one time series and for a panel."""

from jaxgmm.models.projections.local import local_projection
from jaxgmm.models.projections.panel import panel_projection

__all__ = ["local_projection", "panel_projection"]
