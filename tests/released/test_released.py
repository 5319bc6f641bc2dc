"""Today's answers are the released ones, and what a release pickled still opens."""

import functools
import gzip
import json
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from .calls import CALLS, answers, made

RELEASE = Path(__file__).parent / "0.1.0"
LINES = (RELEASE / "record.jsonl").read_text(encoding="utf-8").splitlines()
RECORD = {entry["call"]: entry for entry in map(json.loads, LINES)}


@functools.cache
def released_pickles():
    return pickle.loads(gzip.decompress((RELEASE / "results.pickle.gz").read_bytes()))


def assert_answers(result, name):
    found = answers(result)
    for question, expected in RECORD[name]["answers"].items():
        if isinstance(expected, str):
            assert found[question] == expected, question
        else:
            assert_allclose(found[question], expected, rtol=1e-6, atol=1e-9, err_msg=question)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_answers_as_it_did_when_released(name):
    result, said = made(name)
    assert said == RECORD[name]["warnings"]
    assert_answers(result, name)


@pytest.mark.parametrize("name", CALLS)
def test_a_released_pickle_opens_with_its_numbers_and_methods(name):
    result = pickle.loads(released_pickles()[name])
    assert repr(result) == RECORD[name]["text"]
    assert_answers(result, name)
