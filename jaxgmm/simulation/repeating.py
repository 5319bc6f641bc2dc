"""Computing the start of a batch again, to see that it came from this process's trial."""

import numpy as np

from jaxgmm.simulation.batches import Job
from jaxgmm.simulation.cells import Cell
from jaxgmm.simulation.outputs import Outputs, count_replications

# The replications that are computed again.
CHECKED = 8  # a change shows in nearly every draw of a continuous outcome
_CHECKED_DISCRETE = 512  # a changed threshold moves few yes-or-no outcomes

# Another machine or batch size rounds differently, and a solver magnifies that.
_RELATIVE_ROUNDING = 1e-6  # in 64 bits
_NARROW_RELATIVE_ROUNDING = 1e-3  # in fewer
_ABSOLUTE_ROUNDING = 1e-12  # for an outcome that would be zero but for rounding


def differing_output(
    job: Job, cell: Cell, start: int, outputs: Outputs, batch_size: int
) -> str | None:
    """Name an output of a batch that the trial does not give here, if there is one."""
    has_discrete_outcome = any(
        values.dtype.kind != "f" and not name.endswith("status") for name, values in outputs.items()
    )
    wanted = _CHECKED_DISCRETE if has_discrete_outcome else CHECKED
    count = min(wanted, batch_size, count_replications(outputs))
    fresh = job.run(job.task(cell, start, start + count, batch_size))
    for name, values in fresh.items():
        if not _agree(values, outputs[name][:count]):
            return name
    return None


def _agree(fresh: np.ndarray, stored: np.ndarray) -> bool:
    """Say whether two runs of an output (replications, ...) differ by rounding at most."""
    has_64_bits = fresh.dtype.itemsize == np.dtype(np.float64).itemsize
    relative = _RELATIVE_ROUNDING if has_64_bits else _NARROW_RELATIVE_ROUNDING
    stored = stored.astype(float)
    finite = stored[np.isfinite(stored)]
    typical = np.median(abs(finite)) if len(finite) else 0.0
    absolute = relative * typical + _ABSOLUTE_ROUNDING
    return np.allclose(fresh.astype(float), stored, rtol=relative, atol=absolute, equal_nan=True)
