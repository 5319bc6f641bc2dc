"""The generalised method of moments on JAX, with inference that survives weak identification."""

from jaxgmm import core, datasets, designs
from jaxgmm.core.covariances import EWC, HAC, Cluster, Homoskedastic, Robust
from jaxgmm.core.errors import EstimationError, EstimationWarning, InputError
from jaxgmm.models.gmm import GMM
from jaxgmm.models.iv import iv
from jaxgmm.models.local_projection import local_projection
from jaxgmm.models.panel import panel_projection
from jaxgmm.models.switchback import switchback
from jaxgmm.results.first_stage import FirstStage
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.lags import LagEffects
from jaxgmm.results.response import ImpulseResponse
from jaxgmm.results.sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.simulation import Simulation
from jaxgmm.simulation.runner import monte_carlo

__version__ = "0.1.0"

__all__ = [
    "EWC", "GMM", "HAC", "Cluster", "ConfidenceRegion", "ConfidenceSet", "EstimationError",
    "EstimationWarning", "FirstStage", "Fit", "Homoskedastic", "ImpulseResponse", "InputError",
    "LagEffects", "Robust", "Simulation", "Test", "core", "datasets", "designs", "iv",
    "local_projection", "monte_carlo", "panel_projection", "switchback",
]  # fmt: skip
