"""The contents of result.json."""

from pathlib import Path
from typing import get_args

from ...core import InputError
from ...core.errors import blame
from ...core.files import read_table
from ...core.model import choose
from .common import RESULT, Equal, Provenance, Result, Status, StimulusFacts, StoredResponse
from .run import (
    BaselineResult,
    Case,
    CaseResult,
    Cell,
    Change,
    CheckResult,
    ClaimResult,
    Compared,
    EvidenceResult,
    Failure,
    FigureResult,
    FigureRow,
    MapCell,
    MetricFacts,
    Paired,
    Run,
    ScenarioFacts,
    Statistic,
    TrialMetrics,
    WinnerMap,
)
from .single import Comparison, Gate, KernelLimits, Measurement, Origin, Room, ScoredAgainst

__all__ = [
    "RESULT",
    "AnyResult",
    "BaselineResult",
    "Case",
    "CaseResult",
    "Cell",
    "Change",
    "CheckResult",
    "ClaimResult",
    "Compared",
    "Comparison",
    "Equal",
    "EvidenceResult",
    "Failure",
    "FigureResult",
    "FigureRow",
    "Gate",
    "KernelLimits",
    "MapCell",
    "Measurement",
    "MetricFacts",
    "Origin",
    "Paired",
    "Provenance",
    "Result",
    "Room",
    "Run",
    "ScenarioFacts",
    "ScoredAgainst",
    "Statistic",
    "Status",
    "StimulusFacts",
    "StoredResponse",
    "TrialMetrics",
    "WinnerMap",
    "read_result",
]

AnyResult = Measurement | Room | Comparison | Run


def read_result(folder: Path) -> AnyResult:
    """The result that a folder holds."""
    if folder.is_file():
        raise InputError(f"{folder}: this is a file. Name the result folder that holds {RESULT}")
    table = read_table(folder / RESULT, syntax="JSON")
    kinds: dict[str, type[AnyResult]] = {kind.model_fields["kind"].default: kind for kind in get_args(AnyResult)}
    table.pop("metrics", None)
    with blame(folder / RESULT):
        return choose("kind of result", table.get("kind"), kinds)(**table)
