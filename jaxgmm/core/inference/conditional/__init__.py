"""The subset AR statistic with a critical value that is simulated from the sample at hand.

If γ₀ is the true nuisance, the whitened moments there, ξ, are standard normal, and independent of
what is left of the moments at every other γ once ξ is regressed out. So the statistic's law given
that remainder follows from drawing ξ anew. γ₀ is unknown, so the p-value is the largest over a
confidence set for it, plus the chance that this set misses.

`candidates` chooses the γ₀, `rays` simulates, and `test` puts the two together.
"""

from jaxgmm.core.inference.conditional.test import ConditionalAR

__all__ = ["ConditionalAR"]
