"""The result of a run."""

from typing import Any, Literal

from pydantic import Field

from ...core.model import Model
from .common import Equal, Result, Status, StimulusFacts


class Case(Model):
    """One method with one set of parameters on one rig. A trial is a case with a seed."""

    scenario: str
    rig: str
    conditions: dict[str, Any] = Field(default_factory=dict)  # the rig's varied keys
    method: str
    level_db: float
    varied: dict[str, Any]  # the method's

    @property
    def label(self) -> str:
        """The method, with the parameters that tell it from its siblings."""
        return self.method + "".join(f", {key} = {value}" for key, value in self.varied.items())

    @property
    def place(self) -> str:
        """What the cases that are compared with each other share."""
        conditions = ", ".join(f"{key} = {value}" for key, value in self.conditions.items())
        return f"{self.rig}{f' ({conditions})' if conditions else ''} at {self.level_db:g} dBFS"

    @property
    def title(self) -> str:
        """Both."""
        return f"{self.label} on {self.place}"


class TrialMetrics(Model):
    """An entry of `metrics`. Every metric that was asked of it is in `values`, or in `absent` with the reason."""

    case: Case
    seed: int
    drawn: dict[str, Any] = Field(default_factory=dict)
    stimulus: StimulusFacts | None
    values: dict[str, float]
    absent: dict[str, str]
    failed: bool = False


class Statistic(Model):
    """A value over the seeds. `interval` holds the true mean with 95 % confidence, and needs two of them."""

    count: int
    mean: float
    deviation: float | None
    interval: tuple[float, float] | None
    min: float
    max: float


class Paired(Model):
    """By how much the first metric exceeds that of the best case in the same place, on the same noise."""

    against: str
    difference: Statistic


class CaseResult(Model):
    """One case over all its seeds. A metric that any of them lacks is in `absent`."""

    case: Case
    number: int  # within its scenario, as --case takes it
    definition: str
    parameters: dict[str, Any]
    stimulus: StimulusFacts | None
    statistics: dict[str, Statistic]
    absent: dict[str, str]
    paired: Paired | None
    folder: str | None  # the subfolder that holds its first trial as a measurement
    causes_db: dict[str, float]  # the complex error with one kind of fault at a time, and with none ("method")


class MapCell(Model):
    """`x` and `y` count the map's values from 0. Several winners are a tie. `lead` is how far the rest lie behind."""

    x: int
    y: int
    winners: tuple[str, ...]
    lead: float | None
    absent: tuple[str, ...]  # the methods that have no value here


class WinnerMap(Model):
    """Which methods have the lowest metric, over two things that vary. `place` is what stays the same."""

    scenario: str
    metric: str
    place: str
    x_key: str
    y_key: str
    x_values: tuple[str, ...]
    y_values: tuple[str, ...]
    cells: tuple[MapCell, ...]


class Failure(Model):
    """A trial that could not be finished."""

    case: Case
    seed: int
    traceback: str


class Cell(Model):
    """One value of a figure, or the reason why there is none."""

    value: float | None
    published: float | None
    unit: str
    digits: int
    reason: str | None

    @property
    def difference(self) -> float | None:
        """Ours less the published one."""
        return None if self.value is None or self.published is None else self.value - self.published


class FigureRow(Model):
    """`mark` says how its values came about, such as fitted or predicted."""

    label: str
    mark: str
    cells: tuple[Cell, ...]


class FigureResult(Model):
    """A scenario's table of values."""

    scenario: str
    title: str
    note: str
    columns: tuple[str, ...]
    rows: tuple[FigureRow, ...]


class EvidenceResult(Model):
    """`values` are the lowest and the highest that the expression gave."""

    label: str
    unit: str
    min: float | None
    max: float | None
    values: tuple[float, float] | None
    held: bool
    reason: str | None


class ClaimResult(Model):
    """`status` is whether the verdict is the one that the scenario expects."""

    scenario: str
    text: str
    conditions: str
    note: str
    verdict: str
    status: Status
    evidence: tuple[EvidenceResult, ...]


class CheckResult(Model):
    """One check on one case, judged by its worst seed."""

    case: Case
    metric: str
    min: float | None
    max: float | None
    status: Status
    value: float | None
    seed: int | None
    reason: str | None


class Compared(Model):
    """One metric of one case against the baseline. `old` and `new` are means, and `seed` is the worst one."""

    case: Case
    metric: str
    outcome: Literal["held", "better", "worse", "moved", "missing", "not applicable"]
    old: float | None
    new: float | None = None
    tolerance: float | None = None
    reason: str | None = None
    seed: int | None = None
    rerun: str | None = None  # the command for that trial alone

    @property
    def failed(self) -> bool:
        """A metric for which lower is not better fails by moving either way."""
        return self.outcome in ("worse", "moved", "missing")


class Change(Model):
    """A case that is not the one which the baseline knows."""

    scenario: str
    title: str
    what: str


class BaselineResult(Model):
    """A run against a baseline."""

    file: str
    compared: tuple[Compared, ...]
    changes: tuple[Change, ...]
    notes: tuple[str, ...]


class MetricFacts(Model):
    """A change below `floor` means nothing.

    `ratio` marks an error in dB, of which 20 dB less is a tenth, and `extreme` the largest or least of many values.
    """

    label: str
    unit: str
    meaning: str
    floor: float
    lower_is_better: bool = True
    ratio: bool = False
    extreme: bool = False


class ScenarioFacts(Model):
    """The conditions under which a scenario's methods were compared. It ran `seeds` seeds from `seed`."""

    name: str
    file: str  # as `run` takes it
    title: str
    description: str
    source: str
    rate: int
    equal: Equal
    band_hz: tuple[float, float]
    seed: int
    seeds: int
    metrics: dict[str, MetricFacts]
    constants: dict[str, float]
    rigs: dict[str, dict[str, Any]]  # empty on a soundcard


class Run(Result):
    """The result of `run`. Its file also has `metrics`: each trial's, with nothing that varies between equal runs."""

    kind: Literal["run"] = "run"
    status: Status | Literal["changed"]
    scenarios: tuple[ScenarioFacts, ...]
    cases: tuple[CaseResult, ...]
    checks: tuple[CheckResult, ...]
    figures: tuple[FigureResult, ...]
    claims: tuple[ClaimResult, ...]
    maps: tuple[WinnerMap, ...] = ()
    baseline: BaselineResult | None = None
    unwritten: str | None = None  # why the baseline that was asked for was not written
    failed_trials: int
    failures: tuple[Failure, ...]
    notes: tuple[str, ...] = ()
