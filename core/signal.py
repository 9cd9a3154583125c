"""Samples with their rate and their place in time."""

import math
from dataclasses import dataclass
from numbers import Real as Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Real
from .errors import InputError
from .limits import MAX_CHANNELS


@dataclass(frozen=True)
class Fresh:
    """A float64 array of (channels, length) that nothing else holds, which a Signal may therefore keep uncopied."""

    array: Real


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Signal:
    """An immutable float64 signal, with full scale at 1.0.

    `samples` has the shape (channels, length); a 1-D array is taken as one channel. `start_s` is the time of the
    first sample. The samples are copied, and NaN and infinity are refused.
    """

    samples: Real
    rate: int
    start_s: float

    def __init__(self, samples: "ArrayLike | Fresh", rate: float, start_s: float = 0.0) -> None:
        if isinstance(rate, bool) or not isinstance(rate, Number) or not 0 < rate < math.inf or rate != int(rate):
            raise InputError(f"the sample rate is {rate!r}; it must be a positive whole number of hertz")
        if not math.isfinite(start_s):
            raise InputError(f"start_s is {start_s}; it must be finite")
        array = samples.array if isinstance(samples, Fresh) else _as_channels(samples)
        if not math.isfinite(_sum(array)) and not np.isfinite(array).all():
            channel, index = np.argwhere(~np.isfinite(array))[0]
            kind = "NaN" if np.isnan(array[channel, index]) else "infinite"
            raise InputError(
                f"sample {index} of channel {channel + 1} (at {index / rate:.6g} s) is {kind}; samples must be finite"
            )
        array.flags.writeable = False
        object.__setattr__(self, "samples", array)
        object.__setattr__(self, "rate", int(rate))
        object.__setattr__(self, "start_s", float(start_s))

    @property
    def channels(self) -> int:
        """The number of channels."""
        return int(self.samples.shape[0])

    @property
    def length(self) -> int:
        """The number of samples in each channel."""
        return int(self.samples.shape[1])

    @property
    def duration_s(self) -> float:
        """The length in seconds."""
        return self.length / self.rate

    @property
    def times_s(self) -> Real:
        """The time of each sample."""
        return self.start_s + np.arange(self.length) / self.rate

    def to_pyfar(self) -> Any:
        """The same samples as a `pyfar.Signal`, which has no start time."""
        try:
            import pyfar
        except ImportError as error:
            raise InputError("pyfar is not installed. Install it with: pip install pyfar") from error
        return pyfar.Signal(np.array(self.samples), self.rate)

    @classmethod
    def from_pyfar(cls, signal: Any, *, start_s: float = 0.0) -> "Signal":
        """From a `pyfar.Signal`, whose channel axes become one."""
        return cls(np.reshape(signal.time, (-1, signal.n_samples)), signal.sampling_rate, start_s)

    def __reduce__(self) -> tuple[type["Signal"], tuple[Real, int, float]]:
        return Signal, (self.samples, self.rate, self.start_s)  # a plain pickle would come back writeable

    def __repr__(self) -> str:
        return f"Signal({self.channels} x {self.length} samples, rate={self.rate}, start_s={self.start_s:g})"


def _sum(array: Real) -> float:
    """It is finite only if every sample is, and takes no memory."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(array.sum())


def _as_channels(samples: ArrayLike) -> Real:
    try:
        if np.iscomplexobj(samples):
            raise TypeError("they are complex")
        array = np.array(samples, dtype=np.float64, order="C", ndmin=2)
    except (TypeError, ValueError) as error:
        raise InputError(f"samples must be an array of real numbers: {error}") from error
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"the samples have the shape {array.shape}; a signal needs (channels, length), not empty")
    if array.shape[0] > MAX_CHANNELS:
        raise InputError(
            f"the samples have the shape {array.shape}, which is more than {MAX_CHANNELS} channels. "
            "Channels come first and time last: transpose the array"
        )
    return array


def require_same_rate(**signals: Signal) -> None:
    """Refuse signals, named by their keywords, whose rates differ."""
    if len({signal.rate for signal in signals.values()}) > 1:
        rates = " and ".join(f"the {name} is at {signal.rate} Hz" for name, signal in signals.items())
        raise InputError(f"the sample rates differ: {rates}. Use one rate for both")
