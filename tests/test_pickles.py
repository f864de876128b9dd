"""What was stored with a release opens in every later one."""

import base64
import dataclasses
import json
import operator
import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxis
from tests.support import CALL, CRUDE, KEY, MERTON, assert_agrees

# Each expression, and its value as a release pickled it: 0.1.0 (commit 33b7476), and then 0.2.0.
VERSION_1, VERSION_2 = (json.loads((Path(__file__).parent / f"pickles_v{n}.json").read_text()) for n in (1, 2))
STORED = VERSION_1 | VERSION_2


def build(expression):
    return eval(expression, {"jaxis": jaxis, "operator": operator})


def load(expression):
    return pickle.loads(base64.b64decode(STORED[expression]))


@pytest.mark.parametrize("expression", STORED, ids=lambda expression: expression.partition("(")[0])
def test_what_a_release_stored_opens_whole(expression):
    stored, built = load(expression), build(expression)
    assert repr(stored) == repr(built) == repr(dataclasses.replace(stored))
    jax.tree.map(np.testing.assert_array_equal, stored, built)


def test_version_1_prices():
    model, option = (load(next(e for e in VERSION_1 if e.startswith(name))) for name in ("jaxis.Merton", "jaxis.Euro"))
    assert_agrees(jaxis.price(KEY, model, option, method=CRUDE), 12.761289, max_stderr=0.06)


def test_every_public_class_pickles_under_its_public_name():
    classes = [value for name in jaxis.__all__ if isinstance(value := getattr(jaxis, name), type)]
    assert {kind.__module__ for kind in classes} == {"jaxis"}
    for value in [*classes, *map(build, STORED), jaxis.Method.auto(), jaxis.Normal(2)]:
        words = [word for _, word, _ in pickletools.genops(pickle.dumps(value)) if isinstance(word, str)]
        assert not [word for word in words if word.startswith("jaxis.")], value


def test_an_estimate_and_its_proposal_survive_pickling():
    estimate = jaxis.price(KEY, MERTON, CALL)
    again = pickle.loads(pickle.dumps(estimate))
    assert repr(again) == repr(estimate)
    assert jaxis.price(KEY, MERTON, CALL, proposal=again.proposal).value == pytest.approx(
        float(estimate.value), rel=1e-6
    )
