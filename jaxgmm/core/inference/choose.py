"""The tests that `method` and `critical` can name."""

from jaxgmm.core.backend import Indices, is_traced
from jaxgmm.core.checks import choice, listing
from jaxgmm.core.distributions import References
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.conditional import ConditionalAR
from jaxgmm.core.inference.interface import ProjectionAR, RobustTest, SubsetAR
from jaxgmm.core.inference.score import CLR, JKLM, KLM

TESTS: list[type[RobustTest]] = [SubsetAR, ProjectionAR, ConditionalAR, KLM, JKLM, CLR]


def choose_test(
    method: str, critical: str, moments: int, size: int, tested: Indices, references: References
) -> RobustTest:
    choice("method", method, dict.fromkeys(kind.method for kind in TESTS))
    choice("critical", critical, dict.fromkeys(kind.critical for kind in TESTS))
    offered = {kind.critical: kind for kind in TESTS if kind.method == method}
    has_nuisance = len(tested) < size
    if critical not in offered and has_nuisance:
        methods = listing(kind.method for kind in TESTS if kind.critical == critical)
        raise InputError(f"critical={critical!r} exists for method={methods} only.")
    # With no nuisance parameter, all of a statistic's critical values are the same.
    kind = offered[critical if has_nuisance else "subset"]
    test = kind(moments, size, tuple(tested.tolist()), references)
    if references.cov_df is not None and not is_traced(references.cov_df):
        _check_room(test.df, references.cov_df)
    return test


def _check_room(restrictions: int, cov_df: float) -> None:
    if restrictions > cov_df:
        raise InputError(
            f"The test has {restrictions} degrees of freedom, and the covariance only about "
            f"{cov_df:.3g}. Use fewer moments, or a shorter bandwidth."
        )
