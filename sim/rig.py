"""A chain of stages, from Python or from a file.

A rig's stages, bound to one capture.
"""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator

from ..core import InputError
from ..core.arrays import Real, excerpt
from ..core.builtin import locate
from ..core.errors import blame, unknown
from ..core.files import FORMAT, read_table
from ..core.limits import check_size
from ..core.model import Decibels, Model, Positive
from ..core.plugins import choose_model
from .dsp.kernel import Kernel
from .stage import Context, Fault, Stage
from .stages import KINDS

Value = TypeVar("Value", bound=np.inexact[Any])


@dataclass(frozen=True)
class Link:
    """A simple stage with its context and channels. Without its fault it is only its kernel."""

    stage: Stage
    context: Context
    channels: tuple[int, ...] | None
    faulty: bool
    bypassing: int = 0  # how many of the last channels it cannot reach

    @property
    def distorts(self) -> bool:
        """Whether its answer depends on the drive."""
        return self.faulty and self.stage.fault == "distortion"

    @property
    def biases(self) -> bool:
        """Whether it moves the operating point of later links."""
        return self.faulty and self.stage.biases

    @property
    def kernel(self) -> Kernel:
        """Its response to a small signal, at rest and with no noise."""
        return self.stage.small_signal(self.context) if self.distorts else self.stage.kernel(self.context)

    def blamed(self) -> AbstractContextManager[None]:
        """Name the stage in any error."""
        return blame(f"stage {self.context.owner!r}")

    def select(self, values: NDArray[Value]) -> NDArray[Value]:
        """Its own channels of `values`."""
        values = values[: len(values) - self.bypassing]
        if self.channels is None:
            return values
        if max(self.channels) > len(values):
            raise InputError(f"channels is {list(self.channels)}, but only {len(values)} channel(s) reach it")
        return values[[channel - 1 for channel in self.channels]]

    def act(self, values: NDArray[Value], action: Callable[[NDArray[Value]], NDArray[Value]]) -> NDArray[Value]:
        """Replace its channels by what `action` makes of them. If their number changes, they go where the first was."""
        with self.blamed():
            changed = action(self.select(values))
        if self.channels is None and not self.bypassing:
            return changed
        length = max(values.shape[-1], changed.shape[-1])  # a clock changes it
        out, changed = (
            np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, length - part.shape[-1])]) for part in (values, changed)
        )
        own = np.array(self.channels) - 1 if self.channels else np.arange(len(values) - self.bypassing)
        if len(changed) == len(own):
            out[own] = changed
            return out
        others = np.delete(out, own, axis=0)
        return np.concatenate([others[: own.min()], changed, others[own.min() :]])

    def linear(self, samples: Real) -> Real:
        """The small-signal answer."""
        return self.act(samples, lambda own: self.kernel.apply(own))

    def process(self, samples: Real) -> Real:
        """The whole answer."""
        if not self.faulty:
            return self.linear(samples)
        with np.errstate(over="ignore", invalid="ignore"):
            out = self.act(samples, lambda own: self.stage.process(own, self.context))
        if not np.abs(out).max() < 1e30:  # also NaN
            with self.blamed():
                raise InputError("its output overflows. Lower the level that drives it")
        return out


class Chain:
    """The links of a rig in order, and the room that their answers need around a signal."""

    def __init__(self, stages: Sequence[Stage], context: Context, without: Collection[Fault] = ()) -> None:
        context = replace(context, stages={stage.name or stage.kind: stage for stage in stages})
        links, bypassing = [], 0
        self.spans = []
        for name, stage in context.stages.items():
            with blame(f"stage {name!r}"):
                for part, own in _expand(stage, replace(context, name=name, owner=name)):
                    unreached = 0 if stage.reaches_loopback else bypassing
                    links.append(Link(part, own, stage.channels, part.fault not in without, unreached))
                    self.spans.append(part.span(own))
                    bypassing = part.bypassing(bypassing)
        # Noise was there before the capture began, so whatever it passes through has had time to settle.
        noisy = next((index for index, link in enumerate(links) if link.stage.fault == "noise"), len(links))
        self.margin = sum(before for before, _ in self.spans) + sum(after for _, after in self.spans[noisy:])
        # A clock adds no tail, so that the recording's length shows the drift alone.
        self.tail = sum(span[1] for span, link in zip(self.spans, links, strict=True) if link.stage.fault != "clock")
        self.links = [replace(link, context=replace(link.context, margin=self.margin)) for link in links]
        self.loopback = bypassing > 0
        self.context = context
        self.rate = context.rate

    def padded(self, samples: Real, tail: int) -> Real:
        """`samples` and a tail of silence, with the margin on either side."""
        stop = samples.shape[-1] + tail + self.margin
        check_size("the capture", stop + self.margin, len(samples))
        return excerpt(samples, -self.margin, stop)

    def run(self, samples: Real, tail: int) -> Real:
        """The rig's output, from time zero to the end of the tail."""
        values = self.padded(samples, tail)
        for link in self.links:
            values = link.process(values)
        self.context = replace(self.context, recorded=values.shape[-1] - 2 * self.margin)
        return values[:, self.margin : values.shape[-1] - self.margin]


def _expand(stage: Stage, context: Context) -> Iterator[tuple[Stage, Context]]:
    for part in stage.parts(context):
        if part is stage:
            yield stage, context
        else:
            yield from _expand(part, replace(context, name=f"{context.name}/{part.name or part.kind}"))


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
