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

RELEASES = ("0.1.0", "0.2.0")
# How the warnings end that a release should have given, and did not.
NEW_WARNINGS = {("0.1.0", "nonlinear region"): "Give bounds that hold its plausible values."}
# The answers that were wrong. This release took the lags as controls in these, though its estimate
# instruments them. The table is here for its effective F.
CORRECTED = {("0.1.0", "panel"): {"table", "sets", "test"}}
# With a state, this release's refined errors moved when a constant was added to the outcome.
CORRECTED["0.2.0", "panel states"] = {"table", "cov", "bands", "adjust", "equal"}
# These are simulated in another way than the release did. Each way has about this relative error.
SIMULATED = {"conditional test": 5e-3, "conditional set": 5e-3}
NEW_FACTS = re.compile(r"Its critical value: .*?2SLS\. ")
PICKLED_CLASSES = {*jg.__all__, "Comparison", "Summary", "TestResult"}


def read_records():
    for release in RELEASES:
        text = (Path(__file__).parent / release / "record.jsonl").read_text(encoding="utf-8")
        for entry in map(json.loads, text.splitlines()):
            yield (release, entry["call"]), entry


RECORDS = dict(read_records())
each_record = pytest.mark.parametrize(("release", "name"), sorted(RECORDS, key=lambda key: key[1]))


@functools.cache
def released_pickles(release):
    path = Path(__file__).parent / release / "results.pickle.gz"
    return pickle.loads(gzip.decompress(path.read_bytes()))


def assert_answers(result, release, name, corrected=(), rtol=1e-6):
    recorded = RECORDS[release, name]["answers"]
    asked = [question for question in recorded if question not in corrected]
    for question, found in answers(result, asked).items():
        expected = recorded[question]
        if isinstance(expected, str):
            assert NEW_FACTS.sub("", found) == NEW_FACTS.sub("", expected), question
        else:
            assert_allclose(found, expected, rtol=rtol, atol=1e-9, err_msg=question)


def assert_new_answers(result, release, name):
    corrected = CORRECTED.get((release, name), ())
    assert_answers(result, release, name, corrected, SIMULATED.get(name, 1e-6))


@each_record
def test_a_call_answers_as_it_did_when_released(release, name):
    result, said = made(name)
    said = [text for text in said if not text.endswith(NEW_WARNINGS.get((release, name), ()))]
    assert said == RECORDS[release, name]["warnings"]
    assert_new_answers(result, release, name)


@each_record
def test_a_released_pickle_opens_with_its_numbers_and_methods(release, name):
    result = pickle.loads(released_pickles(release)[name])
    assert repr(result) == RECORDS[release, name]["text"]
    assert_answers(result, release, name)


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
        assert package not in ("pandas", "pyarrow"), (package, thing)
    assert_new_answers(pickle.loads(data), RELEASES[-1], name)


def test_a_released_pickle_opens_in_a_new_process_and_can_be_saved_again():
    code = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer), sys.stdout.buffer)"
    old = released_pickles("0.1.0")["region"]
    new = subprocess.run([sys.executable, "-c", code], input=old, capture_output=True, check=True)
    assert_answers(pickle.loads(new.stdout), "0.1.0", "region")


def test_a_later_format_is_refused():
    state = made("test")[0].__getstate__()
    with pytest.raises(jg.InputError, match="Upgrade jaxgmm"):
        jg.Test.__new__(jg.Test).__setstate__(state | {"version": state["version"] + 1})
