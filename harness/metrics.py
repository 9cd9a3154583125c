"""What a metric's name stands for, and its value in one trial."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..analysis import Scores
from ..analysis.estimate import Band
from ..analysis.metrics import METRICS
from ..core.errors import InputError, blame, unknown
from ..core.plugins import Plugin, installed
from .expressions import evaluate
from .plan import Analysis
from .plugins.metric import facts_of, find_metric, score_with
from .reader import Reader
from .readings import Absent, Reading
from .results import MetricFacts, StimulusFacts
from .scores import scores_of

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
