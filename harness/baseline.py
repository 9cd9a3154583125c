"""The baseline file: each case's metrics as they were when someone accepted them."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from ..core.errors import InputError, blame
from ..core.files import FORMAT, read_table, read_text, reading, write_json, write_text
from ..core.model import Model

_AGAIN = "Write a baseline with --write-baseline"


class StoredMetric(Model):
    """The mean and standard deviation over the seeds, or why the case has no such value."""

    mean: float | None = None
    deviation: float = Field(default=0.0, ge=0)
    absent: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.mean is None) == (self.absent is None):
            raise InputError("give either mean or absent")
        return self


class StoredCase(Model):
    """A case is found by its scenario and title. Its `definition` tells whether it is still the same."""

    scenario: str
    title: str
    definition: str
    seeds: int = Field(ge=1)
    metrics: dict[str, StoredMetric]


class Baseline(Model):
    """The whole file."""

    kind: Literal["baseline"]
    case: tuple[StoredCase, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        (scenario, title), count = Counter((each.scenario, each.title) for each in self.case).most_common(1)[0]
        if count > 1:
            raise InputError(f"it holds the case {title!r} of {scenario!r} {count} times")
        return self


def read_baseline(path: Path) -> Baseline:
    """Read and check a file that `write_baseline` wrote."""
    try:
        table = read_table(path, syntax="JSON" if _is_json(path) else "TOML")
        with blame(path):
            if table.get("kind") != "baseline":
                raise InputError('this is not a baseline, which has kind = "baseline"')
            return Baseline(**table)
    except InputError as error:
        raise InputError(f"{error}. {_AGAIN}") from error


def require_replaceable(path: Path) -> None:
    """A baseline may take the place of another, even a damaged one, and of nothing else."""
    if path.exists():
        with reading(path):
            text = read_text(path, fallback="latin-1")
            if text.strip() and not re.search(r'^\s*"?kind"? *[=:] *"baseline"', text, re.MULTILINE):
                raise InputError("this is not a baseline, and it would be lost. Name another file, or delete it")


def write_baseline(path: Path, baseline: Baseline) -> None:
    """TOML with one line for each metric, or JSON if the name says so. It holds no date and no version."""
    if _is_json(path):
        write_json(path, {"format": FORMAT, **baseline.model_dump(exclude_defaults=True)})
    else:
        write_text(path, "".join(f"{line}\n" for line in _lines(baseline)))


def _is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def _lines(baseline: Baseline) -> Iterator[str]:
    yield from ("# Written by `sweeprig run --write-baseline`.", f"format = {FORMAT}", 'kind = "baseline"')
    for case in baseline.case:
        yield from ("", "[[case]]")
        yield from (f"{key} = {_toml(value)}" for key, value in case if key != "metrics")
        yield from ["metrics = {}"] * (not case.metrics)
        for name, metric in case.metrics.items():
            pairs = (f"{key} = {_toml(value)}" for key, value in metric.model_dump(exclude_defaults=True).items())
            yield f"metrics.{name if re.fullmatch(r'[A-Za-z0-9_]+', name) else _toml(name)} = {{ {', '.join(pairs)} }}"


def _toml(value: str | float) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
