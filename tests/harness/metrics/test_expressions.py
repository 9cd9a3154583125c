"""Expressions, and the names of readings, which are parsed as expressions."""

import math
from contextlib import suppress

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sweeprig.core import InputError
from sweeprig.harness.metrics.expressions import FUNCTIONS, evaluate
from sweeprig.harness.metrics.readings import Reading
from sweeprig.harness.metrics.registry import parse_reading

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
def test_any_text_is_evaluated_or_refused(text):
    for read in (parse_reading, lambda text: evaluate(text, {"x": 1.0}, lambda *_: 1.0)):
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
    assert parse_reading(reading.name) == reading


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 ** -1 + x / 4", 1.0),
        ("wrap(190) + db(10) + ratio(20)", -140),
        ("rms([3, -4], [0, 0])", 2.5),
        ("mean(select([1, 2, 4], [1, 2, 4] > 1 and not [0, 0, 1]))", 2),
        ("sum(diff(steps(100, 400, 1))) + size([1, 2])", 302),
    ],
)
def test_expressions(text, value):
    assert evaluate(text, {"x": 2}, None) == pytest.approx(value)


@pytest.mark.parametrize(
    "text", ["x.real", "[1][0]", "lambda: 1", "'a' * 9", "(" * 500 + "1" + ")" * 500, "1 +", "abs()", "1 < 2 < 3"]
)
def test_an_expression_is_arithmetic_and_nothing_else(text):
    with pytest.raises(InputError):
        evaluate(text, {"x": 2}, None)


def test_a_readings_name_comes_back_from_itself():
    reading = parse_reading("impulse.level_db( band = [100.0, 2e3], max=[0.1, 1], gaps=true )")
    assert (reading.name, parse_reading(reading.name)) == (
        "impulse.level_db(max=[0.1, 1], band=[100, 2000], gaps=true)",
        reading,
    )
