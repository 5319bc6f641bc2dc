"""The releases of JAX that pyproject.toml excludes, for anyone who has one installed anyway."""

import warnings

import jaxlib.version

# Batched LAPACK calls that run at the same time each wait for the thread pool that they occupy.
# XLA's options for threads and scheduling do not prevent that.
_FIRST_THAT_HANGS = (0, 9, 1)  # in the SVD; from 0.10.0, in other factorisations too
_FIRST_MENDED = (0, 11, 1)


def warn_if_jax_can_hang() -> None:
    if _FIRST_THAT_HANGS <= jaxlib.version.__version_info__[:3] < _FIRST_MENDED:
        warnings.warn(
            f"jaxlib {jaxlib.version.__version__} may hang for ever on a CPU, in a simulation with "
            "many moments or in a function that factorises a matrix. Install a version that does "
            'not: python -m pip install "jax>=0.11.1", or on Python 3.11, "jax==0.9.0.1".',
            stacklevel=2,
        )
