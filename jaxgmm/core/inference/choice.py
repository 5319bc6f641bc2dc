"""The tests that `method` and `critical` can name.

A test that is asked for is run or refused. Only one case needs care. With no nuisance parameter,
the critical values that allow for those are all the usual one, so each of their names gives that.
"""

from jaxgmm.core.backend import Indices, is_traced
from jaxgmm.core.checks import choice, listing
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.distributions import References
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.conditional import ConditionalAR
from jaxgmm.core.inference.interface import FOR_NUISANCE, ProjectionAR, RobustTest, SubsetAR
from jaxgmm.core.inference.score import CLR, JKLM, KLM

TESTS: list[type[RobustTest]] = [SubsetAR, ProjectionAR, ConditionalAR, KLM, JKLM, CLR]


def choose_test(
    method: str, critical: str, moments: int, size: int, tested: Indices, references: References
) -> RobustTest:
    choice("method", method, dict.fromkeys(kind.method for kind in TESTS))
    choice("critical", critical, dict.fromkeys(kind.critical for kind in TESTS))
    offering = {kind.method: kind for kind in TESTS if kind.critical == critical}
    if len(tested) == size and critical in FOR_NUISANCE:
        offering = {kind.method: kind for kind in TESTS if kind.critical == "subset"}
    if method not in offering:
        raise InputError(f"critical={critical!r} exists for method={listing(offering)} only.")

    test = offering[method](moments, size, tuple(tested.tolist()), references).simplified()
    cov_df = references.cov_df
    if cov_df is not None and not is_traced(cov_df) and test.df > cov_df:
        raise InputError(
            f"The test has {test.df} degrees of freedom, and the covariance only about "
            f"{cov_df:.3g}. Use fewer moments, or a shorter bandwidth."
        )
    return test


def choose_test_for(
    criterion: Criterion, tested: Indices, method: str = "ar", critical: str = "subset"
) -> RobustTest:
    sizes = criterion.moments, criterion.size
    return choose_test(method, critical, *sizes, tested, criterion.references)
