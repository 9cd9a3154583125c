"""What a metric's name stands for, and its value in one trial.

A user's metric.
"""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from numbers import Real as Number
from pathlib import Path
from typing import Any

from ...analysis import Scores
from ...analysis.methods.custom import Declared
from ...analysis.scoring import METRICS, NO_TRUTH
from ...core import InputError
from ...core.arrays import Band
from ...core.errors import blame, unknown
from ...core.plugins import Plugin, find, guarded, installed
from ..measurement.pipeline import Analysis, scores_of
from ..results.schema import MetricFacts, StimulusFacts
from .expressions import evaluate
from .readings import Absent, Reader, Reading


def find_metric(name: str, folder: Path | None) -> Plugin | None:
    """The plugin that a metric's name stands for, if it is none of ours."""
    plugin = None if name in METRICS else find("metric", name, folder)
    if plugin:
        function = plugin.load()
        if not isinstance(getattr(function, "sweeprig_metric", None), Declared):
            raise InputError(f"the metric {name!r} has no unit or floor. Declare it with @analysis.custom_metric(...)")
        signature = inspect.signature(function)
        try:
            signature.bind(None, **{key: None for key in ("truth", "band_hz") if key in signature.parameters})
        except TypeError:
            raise InputError(
                f"the metric {name!r} takes {signature}. It gets the estimate, then truth and band_hz if it names them"
            ) from None
    return plugin


def facts_of(plugin: Plugin) -> MetricFacts:
    """As it was declared."""
    function = plugin.load()
    declared: dict[str, Any] = dict(function.sweeprig_metric)
    declared["label"] = declared["label"] or plugin.name
    meaning = (inspect.getdoc(function) or "").partition("\n")[0]
    return MetricFacts(meaning=meaning, **declared)


def score_with(name: str, plugin: Plugin, analysis: Analysis, band_hz: Band) -> Scores:
    """Its value, or the reason why it has none."""
    function = plugin.load()
    wanted = inspect.signature(function).parameters
    extras: dict[str, Any] = {"band_hz": band_hz} if "band_hz" in wanted else {}
    if "truth" in wanted:
        if analysis.truth is None:
            return Scores(absent={name: NO_TRUTH})
        extras["truth"] = replace(analysis.truth.estimate, harmonics=analysis.true_harmonics)
    with guarded(name):
        if (value := function(analysis.measured.estimate, **extras)) is None:
            return Scores(absent={name: "the metric gave no value"})
        if not isinstance(value, Number) or not math.isfinite(value):
            raise InputError(f"it returned {value!r:.60}, and must return a finite number or None")
    return Scores({name: float(value)})


_READING_FLOORS = {"dB": 0.1, "°": 1.0, "s": 1e-6}


@lru_cache(maxsize=4096)
def reading_of(name: str) -> Reading:
    """The reading that a name such as harmonics.h2_db(at=1000) stands for."""

    def lookup(called: str, arguments: list[Any], keys: dict[str, Any]) -> Reading:
        table, _, column = called.partition(".")
        if arguments:
            raise InputError("every argument needs its name, as in at=1000")
        keys |= {"table": table, "column": column}
        return Reading(**keys)

    with blame(f"metric {name!r}"):
        if not isinstance(reading := evaluate(name if "(" in name else f"{name}()", {}, lookup), Reading):
            raise InputError("a metric is one reading, with no arithmetic. A claim can hold that")
    return reading


def metric_facts(name: str, folder: Path | None = None) -> MetricFacts:
    """What the report and a baseline need to know of a metric. Only with a `folder` may it be module:name."""
    if name in METRICS:
        return MetricFacts(
            **{key: getattr(METRICS[name], key) for key in ("label", "unit", "meaning", "floor", "ratio", "extreme")}
        )
    if plugin := find_metric(name, folder):
        return facts_of(plugin)
    if "." not in name:
        raise unknown("metric", name, [*METRICS, *installed("metric")])
    reading = reading_of(name)
    floor = _READING_FLOORS.get(reading.unit, 0.01)
    return MetricFacts(
        label=name, unit=reading.unit, meaning="", floor=floor, lower_is_better=False, extreme=reading.extreme
    )


def values_of(
    analysis: Analysis,
    names: Sequence[str],
    stimulus: StimulusFacts,
    band_hz: Band,
    tail_s: Band | None,
    plugins: Mapping[str, Plugin],
) -> Scores:
    """All of them that one capture gives, and perhaps more."""
    groups = {METRICS[name].group for name in names if name in METRICS}
    scores = scores_of(analysis, groups, band_hz, tail_s) if groups else Scores()  # the truth takes time
    reader = Reader(analysis, stimulus, band_hz)
    for name, plugin in plugins.items():
        scores |= score_with(name, plugin, analysis, band_hz)
    for name in (name for name in names if name not in METRICS and name not in plugins):
        try:
            scores.values[name] = reader.read(reading_of(name))
        except Absent as reason:
            scores.absent[name] = str(reason)
    return scores
