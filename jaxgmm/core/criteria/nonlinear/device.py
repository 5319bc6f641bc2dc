"""The evaluator for a search that NumPy drives, when JAX runs on an accelerator.

Whatever has an entry for each row stays on the device, also in what `scores` and `columns` give.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nonlinear.compiled import Compiled
from jaxgmm.core.criteria.nonlinear.form import RowForm
from jaxgmm.core.criteria.whitening import Whitened


class OnDevice(Compiled):
    call_entries = 30_000_000  # a device is busy only with wide calls
    widest = 64
    small_sample = 0

    def whitened(self, theta: Array, long_run: LongRun) -> Whitened:
        batch = self.under(long_run).restricted(theta[None], np.arange(len(theta)))
        return jax.tree.map(lambda part: part[0], batch)

    def linearized(self, theta: Array) -> Linearization:
        batch = self._each(RowForm.linearized, theta[None], self._entries_with_slopes)
        return Linearization(*(part[0] for part in batch))

    def _right_factors(self, thetas: Array) -> Array:
        return jnp.stack([self._once(RowForm.right_factor, theta) for theta in thetas])

    def _kept(self, output: Array) -> Array:
        return output[0]
