"""The stage `impulse_response`.

The stage `route`.

The stage `filter`.

The stage `delay`.

The stage `gain`.
"""

import math
from functools import lru_cache, reduce
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...core import InputError
from ...core.arrays import Real, amplitude
from ...core.audio import load
from ...core.limits import MAX_CHANNELS
from ...core.model import AnyCase, Channel, Decibels, Positive, Rate, require_below_nyquist
from ..dsp.filters import butterworth, ratio_kernel, sections_kernel, stable_radius
from ..dsp.kernel import WIRE, Kernel, delay, gain
from ..stage import Context, Stage
from .time_variance import SoundPath


class Gain(Stage):
    """A change of level or polarity."""

    kind = "gain"

    gain_db: Decibels = Field(default=0.0, description="The change of level.")
    invert: bool = Field(default=False, description="Whether the polarity is inverted.")

    def kernel(self, context: Context) -> Kernel:
        return gain(amplitude(self.gain_db) * (-1 if self.invert else 1))


class Delay(SoundPath):
    """A delay, to any fraction of a sample."""

    kind = "delay"

    delay_s: float | None = Field(default=None, ge=0, le=600, description="The delay in seconds.")
    delay_samples: float | None = Field(default=None, ge=0, le=2**26, description="Or in samples.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("delay_s", "delay_samples")
        return self

    def kernel(self, context: Context) -> Kernel:
        return delay(self.delay_samples or (self.delay_s or 0) * context.rate)


Type = Literal["lowpass", "highpass", "bandpass", "bandstop", "peak", "lowshelf", "highshelf", "allpass"]
Section = tuple[float, float, float, float, float, float]

_KEYS = {  # what each form takes, of which the first is required
    "lowpass": ("frequency_hz", "order", "q"),
    "highpass": ("frequency_hz", "order", "q"),
    "bandpass": ("band_hz", "order"),
    "bandstop": ("band_hz", "order"),
    "peak": ("frequency_hz", "gain_db", "q"),
    "lowshelf": ("frequency_hz", "gain_db", "q"),
    "highshelf": ("frequency_hz", "gain_db", "q"),
    "allpass": ("frequency_hz", "q"),
    "b": ("b", "a", "rate"),
    "sos": ("sos", "rate"),
}


class Filter(Stage):
    """A Butterworth filter, an equaliser section, or any filter by its coefficients."""

    kind = "filter"

    type: Annotated[Type, AnyCase] | None = Field(default=None, description="The kind of filter to design.")
    frequency_hz: Positive | None = Field(default=None, description="The corner or centre.")
    band_hz: tuple[Positive, Positive] | None = Field(
        default=None, description="The corners of a bandpass or bandstop."
    )
    order: int | None = Field(default=None, ge=1, le=24, description="Of a Butterworth filter; 2 if not given.")
    q: Positive | None = Field(default=None, description="Of a second-order section; 0.707 if not given.")
    gain_db: float | None = Field(default=None, ge=-120, le=120, description="Of a peak or shelf.")
    b: tuple[float, ...] | None = Field(default=None, min_length=1, description="Or a numerator, such as FIR taps.")
    a: tuple[float, ...] | None = Field(default=None, min_length=1, max_length=256, description="Its denominator.")
    sos: tuple[Section, ...] | None = Field(default=None, min_length=1, description="Or rows of b0 b1 b2 a0 a1 a2.")
    rate: Rate | None = Field(default=None, description="The rate of the coefficients. Any other is then refused.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        form = self.require_one_of("type", "b", "sos")
        form = self.type or form
        keys = _KEYS[form]
        for key in dict.fromkeys(key for others in _KEYS.values() for key in others):
            if key not in keys and getattr(self, key) is not None:
                raise InputError(f"{key} does not apply to {form!r}, which takes {', '.join(keys)}")
            if getattr(self, key) is None and key in keys and key in (keys[0], "gain_db"):
                raise InputError(f"{key} is missing")
        if self.q and self.order not in (None, 2):
            raise InputError(f"q needs order 2, and order is {self.order}")
        if self.band_hz and self.band_hz[0] >= self.band_hz[1]:
            raise InputError(f"band_hz is {list(self.band_hz)}; the lower corner comes first")
        if (self.a and not self.a[0]) or (self.sos and not all(row[3] for row in self.sos)):
            raise InputError(f"the first coefficient of a denominator in {'a' if self.a else 'sos'} is zero")
        if self.a:
            stable_radius([np.array(self.a)], "a")
        if self.sos:
            stable_radius(list(np.array(self.sos)[:, 3:]), "sos")
        return self

    def kernel(self, context: Context) -> Kernel:
        return _design(self, context.rate)


def _as_filters(value: Any) -> Any:
    filters = value if isinstance(value, list | tuple) else [value]
    for entry in filters:
        keys = entry if isinstance(entry, dict) else getattr(entry, "__dict__", {})
        if keys.get("channels") is not None:
            raise InputError("channels belongs to the stage, not to one of its filters")
    return filters


Filters = Annotated[tuple[Filter, ...], BeforeValidator(_as_filters)]


def cascade(filters: Filters, context: Context) -> Kernel:
    """The filters, one after another."""
    return reduce(Kernel.then, (part.kernel(context) for part in filters), WIRE)


@lru_cache(maxsize=32)
def _design(stage: Filter, rate: int) -> Kernel:
    if stage.rate not in (None, rate):
        raise InputError(f"rate says that its coefficients are for {stage.rate} Hz, and the device runs at {rate} Hz")
    if stage.b:
        return ratio_kernel(np.array(stage.b), np.array(stage.a or [1.0]), rate, "a")
    if stage.sos:
        return sections_kernel(np.array(stage.sos), rate, "sos")
    assert stage.type is not None
    if stage.band_hz:
        require_below_nyquist("band_hz", stage.band_hz[1], rate)
        return butterworth(stage.type, stage.order or 2, stage.band_hz, rate, "band_hz")
    assert stage.frequency_hz is not None
    require_below_nyquist("frequency_hz", stage.frequency_hz, rate)
    if stage.type in ("lowpass", "highpass") and stage.q is None:
        return butterworth(stage.type, stage.order or 2, stage.frequency_hz, rate, "frequency_hz")
    section = _section(stage.type, stage.frequency_hz / rate, stage.q or math.sqrt(0.5), stage.gain_db or 0)
    return sections_kernel(section, rate, "frequency_hz with q")


def _section(kind: str, frequency: float, q: float, gain_db: float) -> Real:
    """The bilinear transform of an analogue section, warped so that `frequency` (cycles per sample) stays put."""
    g = 10 ** (gain_db / 40)
    slope = math.sqrt(g) / q
    analogue = {  # the coefficients of s^2, s and 1: numerator, then denominator
        "lowpass": ((0, 0, 1), (1, 1 / q, 1)),
        "highpass": ((1, 0, 0), (1, 1 / q, 1)),
        "allpass": ((1, -1 / q, 1), (1, 1 / q, 1)),
        "peak": ((1, g / q, 1), (1, 1 / (g * q), 1)),
        "lowshelf": ((g, g * slope, g * g), (g, slope, 1)),
        "highshelf": ((g * g, g * slope, g), (1, slope, g)),
    }[kind]
    k = 1 / math.tan(math.pi * frequency)  # s = k (1 - 1/z) / (1 + 1/z)
    powers = np.array([[k * k, -2 * k * k, k * k], [k, 0, -k], [1, 2, 1]])
    section: Real = (np.array(analogue) @ powers).reshape(1, 6)
    return section


class Route(Stage):
    """Copies or mixes channels. An input that the signal lacks is silent."""

    kind = "route"

    sources: tuple[Channel, ...] | None = Field(
        default=None, min_length=1, max_length=MAX_CHANNELS, description="For each output, the input that it copies."
    )
    matrix: tuple[tuple[float, ...], ...] | None = Field(
        default=None, min_length=1, max_length=MAX_CHANNELS, description="Or a row of input gains for each output."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("sources", "matrix")
        if self.matrix and (len({len(row) for row in self.matrix}) > 1 or not self.matrix[0]):
            raise InputError("the rows of matrix must have one length: a gain for each input")
        return self

    def kernel(self, context: Context) -> Kernel:
        matrix = np.array(self.matrix) if self.matrix else np.eye(MAX_CHANNELS)[np.array(self.sources) - 1]
        return Kernel(matrix[..., None])


class ImpulseResponse(SoundPath):
    """A measured response from an audio file, such as a room's. Several channels in it are several microphones."""

    kind = "impulse_response"

    file: Path = Field(description="At another rate it is resampled, with its gain kept up to 0.44 of the lower rate.")
    start_s: float = Field(default=0.0, ge=-60, le=600, description="The time of its first sample, such as ir_start_s.")

    def kernel(self, context: Context) -> Kernel:
        response, own_rate = load(self.file, context.rate, whole=True)
        taps = response.samples * (own_rate / context.rate)
        kernel = Kernel(taps[0] if response.channels == 1 else taps[:, None])
        return kernel.then(delay((self.start_s + response.start_s) * context.rate))
