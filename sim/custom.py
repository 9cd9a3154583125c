"""What a user's own stage is made from. The truth follows from the one function that it defines."""

from abc import abstractmethod
from collections.abc import Sequence
from inspect import getattr_static
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, Field

from ..core import InputError, Signal
from ..core.arrays import Real
from ..core.plugins import guarded
from .dsp.kernel import Kernel, delay, gain
from .stage import Context, Stage
from .stages.nonlinear import Branch, NonlinearStage

_STEP = 2.0**-30  # for the slope at zero: a cubic term changes it by 1e-18


class CustomFilter(Stage):
    """The base of a user's linear stage, which defines `impulse_response`. Its fields are its keys."""

    kind = "custom_filter"

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        _refuse_taken_names(cls, CustomFilter)

    @abstractmethod
    def impulse_response(self, rate: int) -> ArrayLike | Signal:
        """One channel of taps from time zero, or a Signal that starts at any time. It filters every channel."""

    def kernel(self, context: Context) -> Kernel:
        with guarded(self.kind):
            answer = self.impulse_response(context.rate)
            taps = answer if isinstance(answer, Signal) else Signal(answer, context.rate)
            if (taps.channels, taps.rate) != (1, context.rate):
                raise InputError(f"it returned {taps}, and must return one channel at {context.rate} Hz")
        return Kernel(taps.samples[0]).then(delay(taps.start_s * context.rate))


class CustomDistortion(NonlinearStage):
    """The base of a user's nonlinearity with no memory, which defines `curve`. Its fields are its keys."""

    kind = "custom_distortion"

    oversampling: int = Field(default=16, ge=2, le=512, description="A curve with corners needs more.")

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        _refuse_taken_names(cls, CustomDistortion)

    @abstractmethod
    def curve(self, x: Real) -> ArrayLike:
        """The output for each input value, in an array of any shape. Zero must give zero."""

    def through(self, context: Context) -> Kernel:
        return gain(_slope(self))

    def branches(self, context: Context) -> Sequence[Branch]:
        slope = _slope(self)
        return [Branch(lambda x: _curve(self, x) - slope * x, self.oversampling)]


def _slope(stage: CustomDistortion) -> float:
    below, zero, above = _curve(stage, np.array([-_STEP, 0, _STEP]))
    if abs(zero) > 1e-15:
        raise InputError(f"its curve gives {zero:g} for 0. Subtract that, and add it with a dc_offset stage")
    return float(above - below) / (2 * _STEP)


def _curve(stage: CustomDistortion, x: Real) -> Real:
    with guarded(stage.kind):
        answer = np.asarray(stage.curve(x.copy()))
        if answer.shape != x.shape or np.iscomplexobj(answer) or not np.isfinite(answer).all():
            raise InputError(f"its curve must return finite real values in the shape of its input, {x.shape}")
    return answer.astype(np.float64)


def _refuse_taken_names(own: type[Stage], base: type[Stage]) -> None:
    """A user's field or method in place of one of the simulator's would part the stage from its truth."""
    ours = {name for name in dir(base) if not name.startswith("__")} - {*dir(BaseModel), *base.__abstractmethods__}
    replaced = {name for name in ours - {"kind"} if getattr_static(own, name) is not getattr_static(base, name)}
    if taken := sorted(replaced | (ours & own.model_fields.keys())):
        raise InputError(f"{own.__name__} defines {taken[0]}, which {base.__name__} uses itself. Give it another name")
