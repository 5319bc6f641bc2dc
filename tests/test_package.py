"""The layers, the public names, and what importing costs."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxgmm as jg

PACKAGE = Path(jg.__file__).parent
BELOW = {
    "core": set(),
    "datasets": set(),
    "frames": {"core"},
    "inversion": {"core"},
    "results": {"core"},
    "simulation": {"core", "results"},
    "models": {"core", "frames", "inversion", "results"},
    "designs": {"core"},
    "replications": {"core", "datasets", "designs", "results", "simulation", "models"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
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
            assert top != "pandas" or layer not in ("core", "inversion"), f"{path} imports pandas"
            assert top != "jax" or not second.startswith("_"), f"{path} imports {name}"


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxgmm
assert dict(jax.config.values) == before
assert not {"formulaic", "matplotlib", "optax", "scipy.stats", "tqdm"} & set(sys.modules)
jaxgmm.iv("realcons ~ realgdp", jaxgmm.datasets.us_macro()).fit()
assert jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", code], check=True)
