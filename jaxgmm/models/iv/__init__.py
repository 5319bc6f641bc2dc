"""Linear IV from a formula."""

from jaxgmm.models.iv.function import iv

__all__ = ["iv"]
