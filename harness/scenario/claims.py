"""A scenario's figures and claims, worked out from its trials."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...analysis.scoring import METRICS, NO_TRUTH
from ...core import InputError
from ...core.arrays import Real
from ...core.errors import blame, unknown
from ..metrics.expressions import FUNCTIONS, evaluate
from ..metrics.readings import Absent, Options, Reading
from ..metrics.statistics import Series
from ..results.schema import Case, Cell, ClaimResult, EvidenceResult, FigureResult, FigureRow, Status
from .case import matching

if TYPE_CHECKING:
    from .schema import Claim, Evidence, Figure, ScenarioFile

OTHER_DEVICE = "it needs the scenario's own rigs"
_OVER_SEEDS: dict[str, Callable[..., Any]] = {"mean": np.mean, "min": np.min, "max": np.max, "std": np.std}
_PRESENTATION = ("label", "mark", "value", "published", "unit", "digits")


class Claims:
    """Without `series` it runs on dummy values, which shows any mistake in the file, and what must be measured.

    `narrowed` says that one device has replaced the file's rigs, so that a case may be gone.
    """

    def __init__(
        self, file: "ScenarioFile", cases: Sequence[Case], seeds: int, series: Sequence[Series] = (), *, narrowed: bool
    ) -> None:
        self._file, self._cases, self._seeds, self._series, self._narrowed = file, cases, seeds, series, narrowed
        self._wanted: dict[int, dict[str, None]] = {}

    def wanted(self, *, figures: bool) -> Mapping[int, Sequence[str]]:
        """The metrics that are asked of each case, by its index."""
        self.results("", figures=figures, ablated=False)
        return {index: list(names) for index, names in self._wanted.items()}

    def results(self, scenario: str, *, figures: bool, ablated: bool) -> tuple[list[FigureResult], list[ClaimResult]]:
        """Every figure, and every claim with its verdict."""
        shown, judged = [], []
        for number, figure in enumerate(self._file.figure if figures else (), 1):
            with blame(f"figure {number}"):
                titles = [str(column.get("label", "")) for column in figure.columns]
                texts = {"title": figure.title, "note": " ".join(figure.note.split())}
                shown.append(
                    FigureResult(scenario=scenario, columns=tuple(titles), rows=tuple(self._rows(figure)), **texts)
                )
        for number, claim in enumerate(self._file.claim, 1):
            with blame(f"claim {number}"):
                judged.append(self._judge(scenario, claim, ablated))
        return shown, judged

    def _rows(self, figure: "Figure", mark: str | None = None) -> list[FigureRow]:
        rows = []
        for row in (row for row in figure.rows if mark in (None, row.get("mark"))):
            published = row.get("published", [math.nan] * len(figure.columns))
            published = published if isinstance(published, list) else [published]
            if len(published) != len(figure.columns) or not all(type(each) in (int, float) for each in published):
                raise InputError(f"published needs a number, or nan, for each of {len(figure.columns)} column(s)")
            defaults = {"value": figure.value, "unit": figure.unit, "digits": figure.digits}
            cells = [
                self._cell(defaults | row | column, each)
                for column, each in zip(figure.columns, published, strict=True)
            ]
            rows.append(FigureRow(label=str(row.get("label", "")), mark=str(row.get("mark", "")), cells=tuple(cells)))
        return rows

    def _cell(self, keys: dict[str, Any], published: float) -> Cell:
        facts = {
            "unit": keys["unit"],
            "digits": keys["digits"],
            "published": None if math.isnan(published) else published,
        }
        if not isinstance(keys["value"], str):
            raise InputError("value is missing. Give the figure, the row or the column an expression in quotes")
        try:
            values = self._values(keys["value"], {key: each for key, each in keys.items() if key not in _PRESENTATION})
        except Absent as reason:
            return Cell(value=None, reason=str(reason), **facts)
        if len(values) != 1:
            raise InputError(f"{keys['value']!r} gives {len(values)} values, and a cell holds one. Choose one case")
        return Cell(value=float(values[0]), reason=None, **facts)

    def _judge(self, scenario: str, claim: "Claim", ablated: bool) -> ClaimResult:
        evidence = [self._evidence(each) for each in claim.evidence]
        holds, reasons = all(each.held for each in evidence), {each.reason for each in evidence} - {None}
        status: Status = "passed" if holds == (claim.expect == "holds" and not ablated) else "failed"
        if reasons and reasons <= {NO_TRUTH, OTHER_DEVICE} and all(each.held or each.reason for each in evidence):
            status = "not applicable"
        elif reasons and not ablated:  # a missing value shows nothing, either way
            status = "failed"
        words = ("reproduced", "not reproduced") if self._file.source else ("holds", "does not hold")
        verdict = words[0] + " under stated conditions" * bool(claim.conditions) if holds else words[1]
        texts = {key: " ".join(getattr(claim, key).split()) for key in ("text", "conditions", "note")}
        verdict = status if status == "not applicable" else verdict
        return ClaimResult(scenario=scenario, verdict=verdict, status=status, evidence=tuple(evidence), **texts)

    def _evidence(self, evidence: "Evidence") -> EvidenceResult:
        facts = evidence.model_dump(exclude={"value"})
        try:
            values = self._values(evidence.value, {})
        except Absent as reason:
            return EvidenceResult(values=None, held=False, reason=str(reason), **facts)
        low, high = float(values.min()), float(values.max())
        held = (evidence.min is None or low >= evidence.min) and (evidence.max is None or high <= evidence.max)
        return EvidenceResult(values=(low, high), held=held, reason=None, **facts)

    def _values(self, text: str, context: dict[str, Any]) -> Real:
        found = evaluate(text, self._file.constants | context, partial(self._lookup, context))
        try:
            values = np.ravel(np.asarray(found, dtype=np.float64))
        except ValueError as error:
            raise InputError(f"{text[:60]!r} gives no numbers") from error
        if not len(values) or not np.isfinite(values).all():
            if not self._series:  # dummy values may cancel
                return np.ones(max(len(values), 1))
            raise Absent("the expression has no finite value")
        return values

    def _lookup(self, context: dict[str, Any], name: str, arguments: list[Any], keys: dict[str, Any]) -> Real:
        """The shape is (cases, values of `at`, seeds), less the axes of length 1."""
        if name == "miss":
            return self._misses(*arguments, **keys)
        how, absent = keys.pop("seeds", "mean"), keys.pop("absent", None)
        if how not in (*_OVER_SEEDS, "each"):
            raise unknown("way to join seeds", str(how), [*_OVER_SEEDS, "each"])
        metrics = _metric_names(name, arguments, keys)
        try:
            indices = matching(self._cases, keys, context)
        except InputError:
            if self._narrowed:
                raise Absent(OTHER_DEVICE) from None
            raise
        values = np.array([[self._column(index, metric, absent) for metric in metrics] for index in indices])
        return np.asarray(np.squeeze(values if how == "each" else _OVER_SEEDS[how](values, axis=-1)))

    def _column(self, index: int, metric: str, absent: float | None) -> Real:
        if not self._series:
            self._wanted.setdefault(index, {})[metric] = None
            return np.ones(self._seeds)
        series = self._series[index]
        if metric not in series.values:
            raise InputError(f"the arguments of {metric} depend on a measurement, and must be known beforehand")
        reason = series.reason(metric)
        if reason and (absent is None or reason == NO_TRUTH or series.errors):
            raise Absent(reason if reason == NO_TRUTH else f"{series.case.title}: {reason}")
        return np.where(np.isnan(series.values[metric]), absent or 0, series.values[metric])

    def _misses(self, name: str, mark: str | None = None) -> Real:
        """Ours less the published values, in the rows of a figure that have this mark."""
        figures = {figure.name: figure for figure in self._file.figure if figure.name}
        if name not in figures:
            raise unknown("figure", str(name), figures)
        if any(
            "miss(" in str(part.get("value"))
            for part in (dict(figures[name]), *figures[name].rows, *figures[name].columns)
        ):
            raise InputError(f"the figure {name!r} uses miss itself")
        cells = [cell for row in self._rows(figures[name], mark) for cell in row.cells if cell.published is not None]
        if not cells:
            raise InputError(f"the figure {name!r} has no published value" + f" marked {mark!r}" * bool(mark))
        if reason := next((cell.reason for cell in cells if cell.reason), None):
            raise Absent(reason)
        return np.array([cell.difference for cell in cells])


def _metric_names(name: str, arguments: list[Any], keys: dict[str, Any]) -> list[str]:
    """A reading's own options are taken out of `keys`."""
    table, _, column = name.partition(".")
    if name == "metric" and len(arguments) == 1:  # for a name that is no word, such as a plugin's
        return [str(arguments[0])]
    if not column and name not in METRICS:
        raise unknown("metric or function", name, [*FUNCTIONS, "miss", *METRICS])
    if arguments:
        raise InputError(f"every argument of {name} needs its name")
    if not column:
        return [name]
    options = {key: keys.pop(key) for key in Options.model_fields if key in keys}
    options |= {"table": table, "column": column}
    places = options["at"] if isinstance(options.get("at"), list) else [options.get("at")]
    each: list[dict[str, Any]] = [options | {"at": at} for at in places]
    return [Reading(**own).name for own in each]
