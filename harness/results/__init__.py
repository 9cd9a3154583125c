"""The contents of result.json."""

import mmap
from pathlib import Path
from typing import Any, get_args

from ...core import InputError
from ...core.errors import blame
from ...core.files import parse_table, read_table, reading
from ...core.model import choose
from ..swap import restore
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
    restore(folder)
    table = _without_trials(folder / RESULT) or read_table(folder / RESULT, syntax="JSON")
    kinds: dict[str, type[AnyResult]] = {kind.model_fields["kind"].default: kind for kind in get_args(AnyResult)}
    table.pop("metrics", None)
    with blame(folder / RESULT):
        return choose("kind of result", table.get("kind"), kinds)(**table)


def _without_trials(path: Path) -> dict[str, Any] | None:
    """A run's own file, which may pass the limit for a text file. Its trials come last, and are not needed."""
    with reading(path), path.open("rb") as file:
        if b'"kind": "run"' not in file.read(64):
            return None
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            end = content.find(b',\n  "metrics": [\n')
            if end < 0 or content.find(b'\n  "', end + 2) >= 0 or content[-7:] != b"\n  ]\n}\n":
                return None
            return parse_table(content[:end].decode(errors="replace") + "}", syntax="JSON")
