"""A rig's stages, bound to one capture."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Real, excerpt
from ..core.errors import InputError, blame
from ..core.limits import check_size
from .context import Context
from .stage import Fault, Stage

Value = TypeVar("Value", bound=np.inexact[Any])


@dataclass(frozen=True)
class Link:
    """A simple stage with its context and channels. Without its fault it is only its kernel."""

    stage: Stage
    context: Context
    channels: tuple[int, ...] | None
    faulty: bool

    @property
    def distorts(self) -> bool:
        """Whether its answer depends on the drive."""
        return self.faulty and self.stage.fault == "distortion"

    def blamed(self) -> AbstractContextManager[None]:
        """Name the stage in any error."""
        return blame(f"stage {self.context.name.partition('/')[0]!r}")

    def select(self, values: NDArray[Value]) -> NDArray[Value]:
        """Its own channels of `values`."""
        if self.channels is None:
            return values
        if max(self.channels) > len(values):
            raise InputError(f"channels is {list(self.channels)}, but only {len(values)} channel(s) reach it")
        return values[[channel - 1 for channel in self.channels]]

    def act(self, values: NDArray[Value], action: Callable[[NDArray[Value]], NDArray[Value]]) -> NDArray[Value]:
        """Replace its channels by what `action` makes of them. If their number changes, they go where the first was."""
        with self.blamed():
            changed = action(self.select(values))
        if self.channels is None:
            return changed
        length = changed.shape[-1]  # a clock changes it
        out = np.zeros((*values.shape[:-1], length), dtype=values.dtype)
        out[..., : values.shape[-1]] = values[..., :length]
        own = np.array(self.channels) - 1
        if len(changed) == len(own):
            out[own] = changed
            return out
        others = np.delete(out, own, axis=0)
        return np.concatenate([others[: own.min()], changed, others[own.min() :]])

    def linear(self, samples: Real) -> Real:
        """The small-signal answer."""
        return self.act(samples, lambda own: self.stage.kernel(self.context).apply(own))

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
        links = []
        self.spans = []
        for stage in stages:
            own = replace(context, name=stage.name or stage.kind)
            with blame(f"stage {own.name!r}"):
                for part, part_context, channels in _expand(stage, own, stage.channels):
                    links.append(Link(part, part_context, channels, part.fault not in without))
                    self.spans.append(part.span(part_context))
        self.margin = sum(before for before, _ in self.spans)
        self.tail = sum(after for _, after in self.spans)
        self.links = [replace(link, context=replace(link.context, margin=self.margin)) for link in links]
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
        return values[:, self.margin : values.shape[-1] - self.margin]


def _expand(
    stage: Stage, context: Context, channels: tuple[int, ...] | None
) -> Iterator[tuple[Stage, Context, tuple[int, ...] | None]]:
    for part in stage.parts(context):
        if part is stage:
            yield stage, context, channels
        else:
            yield from _expand(part, replace(context, name=f"{context.name}/{part.name or part.kind}"), channels)
