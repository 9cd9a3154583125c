"""Properties of expressions, readings and the baseline file."""

import math
from contextlib import suppress

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sweeprig.core import InputError
from sweeprig.harness.checks.regression import Baseline, read_baseline, write_baseline
from sweeprig.harness.metrics.expressions import FUNCTIONS, evaluate
from sweeprig.harness.metrics.readings import Reading
from sweeprig.harness.metrics.registry import reading_of

NUMBERS = st.floats(-1e6, 1e6)
FORMS = ["{} + {}", "{} - {}", "{} * {}", "({}) / ({})", "-({} - {})", "max({}, {})", "abs({}) * (({}) < 1)"]
ARITHMETIC = st.recursive(
    NUMBERS.map(repr) | st.just("x"), lambda part: st.builds(str.format, st.sampled_from(FORMS), part, part)
)
ODD_FORMS = [*FORMS, "{} ** {}", "[{}, {}]", "{} and {}", "not {} < {}", "{}[{}]", "{}.{}", "{} if {} else 0"]
ODD_FORMS += [f"{name}({arguments})" for name in FUNCTIONS for arguments in ("{}", "{}, {}", "{0}, {1}, {0}")]
ODD_FORMS += ["response.level_db(at={})", "error.level_db(max={})", "room.t30_s(**{})", "result.delay_s({})"]
ANYTHING = st.recursive(
    st.sampled_from(["0", "1", "-2.5", "1e999", "9" * 400, "x", "y", "'a'", "[]", "[1, 2]", "true", "None", "1j"]),
    lambda part: st.builds(str.format, st.sampled_from(ODD_FORMS), part, part),
    max_leaves=6,
)


@settings(max_examples=100)
@given(text=ARITHMETIC, x=NUMBERS)
def test_arithmetic_agrees_with_python(text, x):
    try:
        expected = eval(text, {"x": x})
    except ZeroDivisionError:
        expected = math.nan
    assume(math.isfinite(expected))
    assert evaluate(text, {"x": x}, None) == expected


@settings(max_examples=200)
@given(text=ANYTHING | st.text(max_size=8))
def test_any_text_is_worked_out_or_refused(text):
    for read in (reading_of, lambda text: evaluate(text, {"x": 1.0}, lambda *_: 1.0)):
        with suppress(InputError):
            read(text)


@given(
    way=st.sampled_from(["max", "min", "worst", "mean", "power", "std", "peak", "first", "last"]),
    span=st.lists(st.integers(1, 99_999), min_size=2, max_size=2, unique=True),
    channel=st.integers(1, 256),
    gaps=st.booleans(),
)
def test_a_reading_comes_back_from_its_name(way, span, channel, gaps):
    keys = {way: [each / 4 for each in sorted(span)], "channel": channel, "gaps": gaps}
    reading = Reading(table="response", column="level_db", **keys)
    assert reading_of(reading.name) == reading


@pytest.mark.parametrize("name", ["baseline.toml", "baseline.json"])
@given(title=st.text(), metrics=st.dictionaries(st.text(), st.fixed_dictionaries({"mean": NUMBERS}), max_size=3))
def test_a_baseline_comes_back_whatever_its_names(tmp_path_factory, name, title, metrics):
    case = {"scenario": title, "title": title, "definition": "0", "seeds": 1, "metrics": metrics}
    baseline, path = Baseline(kind="baseline", case=[case]), tmp_path_factory.getbasetemp() / name
    write_baseline(path, baseline)
    assert read_baseline(path) == baseline
