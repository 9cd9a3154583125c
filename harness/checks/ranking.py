"""Which method wins, and where, in a scenario that varies things."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from ..metrics.statistics import EQUAL_BELOW_DB, Series, statistic
from ..results.schema import Case, MapCell, MetricFacts, ScenarioFacts, Statistic, WinnerMap

T = TypeVar("T")

_TIE_DB = 1.0


def ties(facts: MetricFacts, best: float, behind: Statistic) -> bool:
    """Whether a method that lies `behind` the best on the same noise is too near to tell apart.

    It is if it is within 1 dB, or within the scatter of three seeds or more, or if both errors are too small to matter.
    """
    margin = _TIE_DB if facts.ratio else abs(best) * (10 ** (_TIE_DB / 20) - 1)
    if behind.mean <= margin or (facts.ratio and best + behind.mean <= EQUAL_BELOW_DB):
        return True
    return bool(behind.count > 2 and behind.interval and behind.interval[0] <= 0)


def coordinates(case: Case) -> dict[str, Any]:
    """All that may vary, the method apart."""
    return {"rig": case.rig, **case.conditions, "level_db": case.level_db, **case.varied}


def varying(cases: Sequence[Case]) -> dict[str, list[Any]]:
    """The values of each key that has several. Numbers are sorted."""
    found: dict[str, dict[str, Any]] = {}
    for case in cases:
        for key, value in coordinates(case).items():
            found.setdefault(key, {})[str(value)] = value
    lists = {key: list(values.values()) for key, values in found.items() if len(values) > 1}
    return {key: sorted(values) if are_numbers(values) else values for key, values in lists.items()}


def are_numbers(values: Iterable[Any]) -> bool:
    """A switch is none."""
    return all(type(value) in (int, float) for value in values)


def label_without(case: Case, keys: Iterable[str]) -> str:
    """The method, with its varied keys but these."""
    return case.model_copy(update={"varied": {k: v for k, v in case.varied.items() if k not in keys}}).label


def setting(case: Case, keys: Iterable[str]) -> str:
    """The case's values of these keys, in words."""
    own = coordinates(case)
    return ", ".join(own[key] if key == "rig" else f"{key} = {own[key]}" for key in keys if key in own)


def grouped(items: Iterable[T], key: Callable[[T], str]) -> dict[str, list[T]]:
    """In the order in which each key first comes."""
    groups: dict[str, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def winner_maps(scenario: ScenarioFacts, series: Sequence[Series]) -> list[WinnerMap]:
    """A map over each rig's first two varied keys, for each value of any others. Failing that, rigs are an axis."""
    metric = next(iter(scenario.metrics), None)
    if metric is None or not scenario.metrics[metric].lower_is_better:
        return []
    rigs = grouped(series, lambda each: each.case.rig).values()
    return [m for own in rigs for m in _maps(scenario, metric, own)] or list(_maps(scenario, metric, series))


def _maps(scenario: ScenarioFacts, metric: str, series: Sequence[Series]) -> Iterator[WinnerMap]:
    cases = [each.case for each in series]
    values, several = varying(cases), len({case.method for case in cases}) > 1
    # A method's key is an axis if all the methods vary it. Otherwise its values compete with each other.
    common = [key for key in values if all(key in coordinates(case) for case in cases)]
    axes = sorted((key for key in common if several or key not in cases[0].varied), key=lambda key: key == "rig")
    if len(axes) < 2 or any(key in values and key not in axes for case in cases for key in case.conditions):
        return
    x_key, y_key = axes[:2]
    xs, ys = ({str(value): index for index, value in enumerate(values[key])} for key in (x_key, y_key))
    fixed = [key for key in dict.fromkeys(["rig", *axes]) if key not in (x_key, y_key)]
    for place, group in grouped(series, lambda each: setting(each.case, fixed)).items():
        cells = []
        for rivals in grouped(group, lambda each: setting(each.case, (x_key, y_key))).values():
            at = coordinates(rivals[0].case)
            named = {label_without(each.case, axes): each for each in rivals}
            if len(named) > 1:
                cells.append(_cell(xs[str(at[x_key])], ys[str(at[y_key])], named, metric, scenario.metrics[metric]))
        if any(cell.winners for cell in cells):
            yield WinnerMap(
                scenario=scenario.name,
                metric=metric,
                place=place,
                x_key=x_key,
                y_key=y_key,
                x_values=tuple(xs),
                y_values=tuple(ys),
                cells=tuple(cells),
            )


def _cell(x: int, y: int, rivals: dict[str, Series], metric: str, facts: MetricFacts) -> MapCell:
    whole = {name: each.values[metric] for name, each in rivals.items() if metric not in each.lacking}
    absent = tuple(name for name in rivals if name not in whole)
    if not whole:
        return MapCell(x=x, y=y, winners=(), lead=None, absent=absent)
    best = min(whole.values(), key=lambda values: values.mean())
    behind = {name: statistic(values - best) for name, values in whole.items()}
    winners = tuple(name for name in whole if ties(facts, float(best.mean()), behind[name]))
    lead = min((behind[name].mean for name in whole if name not in winners), default=None)
    return MapCell(x=x, y=y, winners=winners, lead=lead, absent=absent)
