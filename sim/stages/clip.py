"""The stages `clip` and `crossover`."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ...core.arrays import Real, amplitude
from ...core.model import AnyCase, Decibels
from ..context import Context
from ..kernel import WIRE, Kernel, gain
from ..nonlinear import Branch, NonlinearStage

Oversampling = Annotated[int, Field(ge=2, le=512, description="A doubling lowers a corner's aliases 6 to 12 dB.")]


class Clip(NonlinearStage):
    """Hard or soft clipping, symmetric or not."""

    kind = "clip"

    level_db: Decibels = Field(description="The limit L, re full scale.")
    negative_level_db: Decibels | None = Field(
        default=None, description="The limit for negative values, if it differs."
    )
    shape: Annotated[Literal["hard", "soft"], AnyCase] = Field(default="hard", description="Soft is L tanh(x / L).")
    oversampling: Oversampling = 64

    def through(self, context: Context) -> Kernel:
        return WIRE

    def branches(self, context: Context) -> Sequence[Branch]:
        top = amplitude(self.level_db)
        bottom = top if self.negative_level_db is None else amplitude(self.negative_level_db)
        if self.shape == "hard":
            return [Branch(lambda x: x.clip(-bottom, top) - x, self.oversampling, linear_below=min(top, bottom))]

        def soft(x: Real) -> Real:
            limit = top if top == bottom else np.where(x > 0, top, bottom)
            excess: Real = limit * np.tanh(x / limit) - x
            return excess

        return [Branch(soft, self.oversampling)]


class Crossover(NonlinearStage):
    """The crossover distortion of a class B amplifier: less gain near zero."""

    kind = "crossover"

    level_db: Decibels = Field(description="How far the zone reaches on each side of zero, re full scale.")
    depth: float = Field(
        default=1.0, gt=0, le=1, description="The share of the gain that is lost there. 1 is a dead zone."
    )
    oversampling: Oversampling = 64

    def through(self, context: Context) -> Kernel:
        return WIRE

    def small_signal(self, context: Context) -> Kernel:
        return gain(1 - self.depth)

    def branches(self, context: Context) -> Sequence[Branch]:
        reach = amplitude(self.level_db)
        return [Branch(lambda x: -self.depth * x.clip(-reach, reach), self.oversampling)]
