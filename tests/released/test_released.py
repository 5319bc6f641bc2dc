"""Today's answers are the released ones, and what a release pickled still opens."""

import functools
import gzip
import io
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

from .calls import CALLS, answers, made

RELEASE = Path(__file__).parent / "0.1.0"
LINES = (RELEASE / "record.jsonl").read_text(encoding="utf-8").splitlines()
RECORD = {entry["call"]: entry for entry in map(json.loads, LINES)}
# How the warnings end that the release should have given, and did not.
NEW_WARNINGS = {"nonlinear region": "Give bounds that hold its plausible values."}
# The release took the lags as controls in these, though its estimate instruments them.
CORRECTED = {"panel": {"table", "sets", "test"}}  # the first for its effective F
NEW_FACTS = re.compile(r"Its critical value: .*?2SLS\. ")
PICKLED_CLASSES = {*jg.__all__, "Summary", "TestResult"}


@functools.cache
def released_pickles():
    return pickle.loads(gzip.decompress((RELEASE / "results.pickle.gz").read_bytes()))


def assert_answers(result, name, corrected=()):
    found = answers(result)
    for question, expected in RECORD[name]["answers"].items():
        if question in corrected:
            continue
        if isinstance(expected, str):
            assert NEW_FACTS.sub("", found[question]) == expected, question
        else:
            assert_allclose(found[question], expected, rtol=1e-6, atol=1e-9, err_msg=question)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_answers_as_it_did_when_released(name):
    result, said = made(name)
    said = [text for text in said if not text.endswith(NEW_WARNINGS.get(name, ()))]
    assert said == RECORD[name]["warnings"]
    assert_answers(result, name, CORRECTED.get(name, ()))


@pytest.mark.parametrize("name", CALLS)
def test_a_released_pickle_opens_with_its_numbers_and_methods(name):
    result = pickle.loads(released_pickles()[name])
    assert repr(result) == RECORD[name]["text"]
    assert_answers(result, name)


def names_in(data):
    """Every class and function that a pickle refers to."""
    found = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module.partition(".")[0], name))
            return super().find_class(module, name)

    Listing(io.BytesIO(data)).load()
    return found


@pytest.mark.parametrize("name", CALLS)
def test_a_new_pickle_is_plain_and_answers_alike(name):
    data = pickle.dumps(made(name)[0])
    for package, thing in names_in(data):
        assert not package.startswith("jax") or thing in PICKLED_CLASSES, (package, thing)
    assert_answers(pickle.loads(data), name, CORRECTED.get(name, ()))


def test_a_released_pickle_opens_in_a_new_process_and_can_be_saved_again():
    code = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer), sys.stdout.buffer)"
    old = released_pickles()["region"]
    new = subprocess.run([sys.executable, "-c", code], input=old, capture_output=True, check=True)
    assert_answers(pickle.loads(new.stdout), "region")


def test_a_later_format_is_refused():
    state = made("test")[0].__getstate__()
    with pytest.raises(jg.InputError, match="Upgrade jaxgmm"):
        jg.Test.__new__(jg.Test).__setstate__(state | {"version": state["version"] + 1})
