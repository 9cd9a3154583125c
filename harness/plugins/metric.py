"""A user's metric."""

import inspect
import math
from dataclasses import replace
from numbers import Real as Number
from pathlib import Path
from typing import Any

from ...analysis import Scores
from ...analysis.custom import Declared
from ...analysis.estimate import Band
from ...analysis.metrics import METRICS
from ...analysis.scoring import NO_TRUTH
from ...core import InputError
from ...core.plugins import Plugin, find, guarded
from ..plan import Analysis
from ..results import MetricFacts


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
