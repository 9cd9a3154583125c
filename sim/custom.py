"""The base classes of a user's stages, which are the elements of a simulated signal chain.

A user defines one function: an impulse response, or a static transfer curve. Both the simulated recording and the
truth, the exact result against which a measurement is judged, derive from that function, so they cannot disagree.

The private functions here are not methods, so that they take no name that a user's subclass might want.
"""

from abc import abstractmethod
from collections.abc import Sequence
from inspect import getattr_static
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, Field

from ..core import InputError, Signal
from ..core.arrays import Real
from ..core.plugins import user_code
from .dsp.kernel import Kernel, delay, gain
from .stage import Context, Stage
from .stages.nonlinear import Branch, NonlinearStage

_SLOPE_STEP = 2.0**-30  # a cubic term then changes the central difference by only 1e-18
_ZERO_TOLERANCE = 1e-15  # a few rounding errors of a value near 1


class CustomFilter(Stage):
    """The base of a user's linear stage, which defines `impulse_response`.

    The subclass's pydantic fields become its keys in a TOML file. A field or method whose name the simulator uses
    itself, such as `kernel`, is refused with an InputError when the subclass is defined.
    """

    kind = "custom_filter"

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        _refuse_reserved_names(cls, CustomFilter)

    @abstractmethod
    def impulse_response(self, rate: int) -> ArrayLike | Signal:
        """Return the impulse response with which the stage filters every channel.

        Parameters
        ----------
        rate : int
            The device's sample rate in Hz.

        Returns
        -------
        array_like or Signal
            One channel of taps at `rate`. An array begins at time zero, and a Signal at its `start_s`.
        """

    def kernel(self, context: Context) -> Kernel:
        with user_code(self.kind):
            returned = self.impulse_response(context.rate)
            response = returned if isinstance(returned, Signal) else Signal(returned, context.rate)
            if (response.channels, response.rate) != (1, context.rate):
                raise InputError(f"it returned {response}, and must return one channel at {context.rate} Hz")
        return Kernel(response.samples[0]).then(delay(response.start_s * context.rate))


class CustomDistortion(NonlinearStage):
    """The base of a user's memoryless nonlinearity, which defines `curve`.

    The curve f is split as f(x) = f'(0) x + r(x). The linear term runs at the device's rate, and the remainder r runs
    oversampled, so that its harmonics do not alias.

    The subclass's pydantic fields become its keys in a TOML file. A field or method whose name the simulator uses
    itself, such as `process`, is refused with an InputError when the subclass is defined.
    """

    kind = "custom_distortion"

    oversampling: int = Field(default=16, ge=2, le=512, description="The oversampling factor. A hard knee needs more.")

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        _refuse_reserved_names(cls, CustomDistortion)

    @abstractmethod
    def curve(self, x: Real) -> ArrayLike:
        """Return the static transfer curve's output for each input value.

        Parameters
        ----------
        x : ndarray
            Input values re full scale, in an array of any shape.

        Returns
        -------
        array_like
            Finite real values in the shape of `x`. An input of zero must give zero.
        """

    def kernel(self, context: Context) -> Kernel:
        return gain(_slope_at_zero(self))

    def branches(self, context: Context) -> Sequence[Branch]:
        slope = _slope_at_zero(self)
        return [Branch(lambda x: _evaluate_curve(self, x) - slope * x, self.oversampling)]


def _slope_at_zero(stage: CustomDistortion) -> float:
    """Return the small-signal gain by a central difference. A curve that misses the origin is refused."""
    below, at_zero, above = _evaluate_curve(stage, np.array([-_SLOPE_STEP, 0, _SLOPE_STEP]))
    if abs(at_zero) > _ZERO_TOLERANCE:
        raise InputError(f"its curve gives {at_zero:g} for 0. Subtract that, and add it with a dc_offset stage")
    return float(above - below) / (2 * _SLOPE_STEP)


def _evaluate_curve(stage: CustomDistortion, x: Real) -> Real:
    """Call the user's curve on a copy of `x`, which the curve may overwrite, and check what it returns."""
    with user_code(stage.kind):
        output = np.asarray(stage.curve(x.copy()))
        if output.shape != x.shape or np.iscomplexobj(output) or not np.isfinite(output).all():
            raise InputError(f"its curve must return finite real values in the shape of its input, {x.shape}")
    return output.astype(np.float64)


def _refuse_reserved_names(subclass: type[Stage], base: type[Stage]) -> None:
    """Refuse a field or method that replaces one of the simulator's, since the truth would no longer be the stage's."""
    reserved = {name for name in dir(base) if not name.startswith("__")} - {*dir(BaseModel), *base.__abstractmethods__}
    replaced = {key for key in reserved - {"kind"} if getattr_static(subclass, key) is not getattr_static(base, key)}
    if clashes := replaced | (reserved & subclass.model_fields.keys()):
        raise InputError(
            f"{subclass.__name__} defines {min(clashes)}, which {base.__name__} uses itself. Give it another name"
        )
