"""Every public name documents its parameters and its result, with an example that runs."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import public_callables

import jaxgmm as jg

PUBLIC = public_callables()
every_name = pytest.mark.parametrize("name", PUBLIC)


def section(docstring, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", docstring, re.DOTALL | re.M)
    return found[1] if found else ""


@every_name
def test_parameters_and_results_are_described(name):
    thing = PUBLIC[name]
    docstring = inspect.getdoc(thing)
    if inspect.isclass(thing) and (
        issubclass(thing, Exception) or section(docstring, "Attributes")
    ):
        return  # users do not build these
    heads = re.findall(r"^(\w[\w, ]*?)(?: :|$)", section(docstring, "Parameters"), re.M)
    described = {parameter for head in heads for parameter in head.split(", ")}
    assert described == set(inspect.signature(thing).parameters) - {"self"}
    assert inspect.isclass(thing) or section(docstring, "Returns")


@every_name
def test_the_example_prints_what_it_shows(name):
    scope = {"jax": jax, "jg": jg, "jnp": jnp, "np": np, "pd": pd}
    text = section(inspect.getdoc(PUBLIC[name]), "Examples")
    example = doctest.DocTestParser().get_doctest(text, scope, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted and not failed
