"""Linear IV from a formula."""

from jaxgmm.models.iv.model import iv

__all__ = ["iv"]
