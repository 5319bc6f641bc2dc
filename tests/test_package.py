"""The layers, the public names, and what importing costs."""

import ast
import collections
import functools
import re
import subprocess
import sys
from pathlib import Path

import jaxgmm as jg
from jaxgmm.core.backend import Backend
from jaxgmm.core.covariance import Covariance, LongRun
from jaxgmm.core.criteria.evaluators import Evaluator
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.distributions import References
from jaxgmm.core.estimators.problem import Problem
from jaxgmm.core.inference.interface import RobustTest

PACKAGE = Path(jg.__file__).parent
BELOW = {
    "core": set(),
    "datasets": set(),
    "frames": {"core"},
    "results": {"core", "frames"},
    "simulation": {"core", "results"},
    "models": {"core", "frames", "results"},
    "designs": {"core"},
    "replications": {"core", "datasets", "designs", "results", "simulation", "models"},
}
# Each part of `core` may import those before it. Every part may import `errors`.
CORE = [
    "errors",  "backend", "checks", "distributions", "solvers", "covariance", "tracing",
    "linear", "criteria", "estimators", "inference", "iv", "dynamic", "experiments", "api",
]  # fmt: skip
INTERFACES = {Backend: "backend", Covariance: "covariance", LongRun: "covariance"}
INTERFACES |= {Criterion: "criteria", Evaluator: "criteria", RobustTest: "inference"}
INTERFACES |= {Problem: "estimators", References: "distributions.py"}


@functools.cache
def nodes(path):
    kinds = ast.Import, ast.ImportFrom, ast.Call, ast.Compare
    tree = ast.parse(path.read_text(encoding="utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(BELOW)
    for path in PACKAGE.glob("*/**/*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        for name in imports(path):
            top, second = [*name.split("."), ""][:2]
            assert top != "jaxgmm" or second in BELOW[layer] | {layer}, f"{path} imports {name}"
            assert top != "pandas" or layer != "core", f"{path} imports pandas"
            assert top != "jax" or not second.startswith("_"), f"{path} imports {name}"


def test_imports_point_down_within_core():
    core = PACKAGE / "core"
    for path in set(core.rglob("*.py")) - {core / "__init__.py"}:
        own = CORE.index(path.relative_to(core).parts[0].removesuffix(".py"))
        for name in imports(path):
            if name.startswith("jaxgmm."):
                assert CORE.index(name.split(".")[2]) <= own, f"{path} imports {name}"


def variants(interface):
    return {interface.__name__}.union(*map(variants, interface.__subclasses__()))


def questions(path):
    """The names that a file's `isinstance` calls and `is` comparisons ask about."""
    for node in nodes(path):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
            asked = node.args[1]
        elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Is | ast.IsNot):
            asked = node.comparators[0]
        else:
            continue
        yield from re.findall(r"[\w.]+", ast.unparse(asked))


def test_only_its_own_folder_asks_which_variant_it_holds():
    for interface, folder in INTERFACES.items():
        names = variants(interface) | (
            {"np", "jnp", "NUMPY", "JAX"} if folder == "backend" else set()
        )
        for path in PACKAGE.rglob("*.py"):
            if path.is_relative_to(PACKAGE / "core" / folder):
                continue
            asked = names & set(questions(path))
            assert not asked, f"{path} asks about {asked}"


def test_no_two_classes_or_constants_share_a_name():
    """But for the replications, in which each study has its own LEVEL or PERIODS."""
    names = []
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("replications/*.py")):
        text = path.read_text(encoding="utf-8")
        names += re.findall(r"^class _?(\w+)", text, re.MULTILINE)
        names += re.findall(r"^_?([A-Z][A-Z_\d]+)(?::.*)? = ", text, re.MULTILINE)
    assert len(names) > 500
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxgmm
assert dict(jax.config.values) == before
assert not {"formulaic", "matplotlib", "optax", "scipy.stats", "tqdm"} & set(sys.modules)
assert not {"jaxgmm.models.iv", "jaxgmm.simulation.runner"} & set(sys.modules)
assert set(jaxgmm.__all__) <= set(dir(jaxgmm)) and not hasattr(jaxgmm, "absent")
jaxgmm.iv("realcons ~ realgdp", jaxgmm.datasets.us_macro()).fit()
assert jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", code], check=True)
