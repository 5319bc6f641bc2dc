"""GMM for any moment function."""

from jaxgmm.models.gmm.model import GMM

__all__ = ["GMM"]
