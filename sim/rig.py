"""A chain of stages, from Python or from a file."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from ..core.builtin import locate
from ..core.errors import InputError, blame, unknown
from ..core.files import FORMAT, read_table
from ..core.model import Decibels, Model, Positive
from ..core.plugins import choose_model
from .stage import Stage
from .stages import KINDS


class Holds(Model):
    """Where a rig that was measured is like its device."""

    band_hz: tuple[Positive, Positive] = Field(description="Of the input and the output.")
    level_db: Decibels = Field(description="The highest peak of the input.")

    @field_validator("band_hz")
    @classmethod
    def _rises(cls, band_hz: tuple[float, float]) -> tuple[float, float]:
        if band_hz[0] >= band_hz[1]:
            raise InputError(f"it is {list(band_hz)}; the lower frequency comes first")
        return band_hz


class Rig(Model):
    """Stages that run in order. With none it is a wire."""

    stages: tuple[Stage, ...] = ()
    name: str = "rig"
    description: str = ""
    full_scale_spl_db: Decibels | None = Field(default=None, description="The sound level that has an RMS of 1.0.")
    holds: Holds | None = Field(default=None, description="The band and level that a twin states. They change nothing.")

    def __init__(self, stages: Iterable[Stage] = (), **values: Any) -> None:
        super().__init__(stages=stages, **values)

    @field_validator("stages")
    @classmethod
    def _names_differ(cls, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        seen = set()
        for name in (stage.name or stage.kind for stage in stages):
            if name in seen:
                raise InputError(f"two are called {name!r}. Give each its own 'name'")
            seen.add(name)
        return stages


def load_rig(name: str | os.PathLike[str]) -> Rig:
    """The rig with this built-in name, or in this TOML file."""
    path = locate("rig", name)
    table = read_table(path, syntax="TOML")
    with blame(path):
        return rig_from_table({"name": path.stem, **table}, path.parent)


def rig_from_table(table: dict[str, Any], folder: Path) -> Rig:
    """The rig that a TOML table describes. The files that it names are taken from `folder`."""
    keys = ["stage", *(key for key in Rig.model_fields if key != "stages")]
    for key in table:
        if key not in keys:
            raise unknown("key", key, keys)
    values = dict(table)
    tables = values.pop("stage", [])
    if not isinstance(tables, list) or not all(isinstance(entry, dict) for entry in tables):
        raise InputError("each stage must be a table that starts with [[stage]], in double brackets")
    return Rig([_stage(entry, number, folder) for number, entry in enumerate(tables, 1)], **values)


def rig_to_table(rig: Rig) -> dict[str, Any]:
    """The rig in the form of its file, with every default filled in."""
    stages = [{"kind": stage.kind, **stage.model_dump(mode="json", exclude_none=True)} for stage in rig.stages]
    return {"format": FORMAT, **rig.model_dump(exclude={"stages"}, exclude_none=True), "stage": stages}


def _stage(table: dict[str, Any], number: int, folder: Path) -> Stage:
    values = _with_paths(table, folder)
    with blame(f"stage {number}"):
        if "kind" not in values:
            raise InputError(f"the key 'kind' is missing (it has {', '.join(values) or 'no key'})")
        kind = choose_model("stage", values.pop("kind"), KINDS, Stage, folder, what="kind")
    with blame(f"stage {number} ({values.get('name', kind.kind)})"):
        return kind(**values)


def _with_paths(value: Any, folder: Path, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _with_paths(entry, folder, name) for name, entry in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_with_paths(entry, folder) for entry in value]
    return (folder / value).absolute() if key == "file" and isinstance(value, str) else value
