"""The search among the spaces of a system's residuals, against Q in the parameters themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import sets
from benchmarks.set_models import FAMILIES
from jaxgmm.core.backend import eager
from jaxgmm.core.criteria.affine import Affine
from jaxgmm.core.criteria.system import System
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.inference.choice import Request


def drawn(family, seed):
    rng = np.random.default_rng(seed)
    case = FAMILIES[family].draw(rng)
    model, units = case.disguised(rng)
    order = [model._layout.scalar(f"t{k}") for k in range(len(units))]
    profiled = eager(model._profiled_for)(np.array(order[:1]), model._long_run)
    return case, profiled, lambda thetas: thetas[:, order] / units


@pytest.mark.parametrize(
    ("family", "seed", "is_system"),
    [
        ("stacked", 0, True),
        ("controlled", 0, True),
        ("polynomial", 0, False),
        ("equation", 0, False),
    ],
)
def test_only_equations_that_share_no_parameter_are_a_system(family, seed, is_system):
    _, profiled, _ = drawn(family, seed)
    assert isinstance(profiled.criterion, System) == is_system


@pytest.mark.parametrize("tested", [[0], [0, 1], [1, 4], [0, 2, 3, 5]])
@eager
def test_minima_are_those_of_the_general_search_and_of_the_rows(tested):
    case, profiled, plain = drawn("controlled", 0)
    system = profiled.criterion
    general = Affine(system.form, system.rows, system.long_run, system.bounds)
    free = np.delete(system.everything, tested)
    thetas = profiled.cue * np.array([[1.0], [0.9], [1.2]])
    found = system.profile(thetas, free, profiled.estimation)
    assert (found.status == 0).all()
    assert (found.params[:, tested] == thetas[:, tested]).all()
    assert_allclose(found.value, sets.criterion(case, plain(found.params)), rtol=1e-7)
    assert (found.value <= general.profile(thetas, free, profiled.estimation).value + 1e-7).all()
    gradient = general.derivatives(found.params).gradient
    assert_allclose((gradient * profiled.cue)[:, free], 0, atol=1e-5)


@pytest.mark.parametrize("method", ["klm", "jklm", "clr"])
@eager
def test_score_statistics_are_those_from_the_parameters_own_columns(method):
    _, profiled, _ = drawn("controlled", 0)
    system = profiled.criterion
    general = Affine(system.form, system.rows, system.long_run, system.bounds)
    tested = np.array([2])
    test = Request(method).test_for(system, tested)
    found = profiled.profile(tested, profiled.cue[tested] * np.array([[0.8], [1.3]]))
    assert_allclose(test(Estimation(system), found), test(Estimation(general), found), rtol=1e-6)
