"""The stage `loudspeaker`."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ...core import InputError
from ...core.arrays import Complex, Real, amplitude, excerpt, ramp
from ...core.interpolation import REACH
from ...core.model import AnyCase, Decibels, Model, Positive, require_below_nyquist
from ..driver.balance import steady_remainder
from ..driver.fit import best_factor
from ..driver.model import Driver
from ..driver.motion import respond
from ..dsp.filters import analogue_kernel, butterworth
from ..dsp.kernel import PASSBAND_FILTER, Kernel, gain
from ..dsp.tones import Tones
from ..rooms.plan import SPEED_OF_SOUND
from ..stage import Context, Stage

_AIR_KG_PER_M3 = 1.204
_AIR_STIFFNESS_PA = _AIR_KG_PER_M3 * SPEED_OF_SOUND**2
_REFERENCE_PA = 20e-6
_LONGEST_RING_S = 60.0
_HIGHEST_HZ = 20_000.0

Polynomial = Annotated[tuple[float, ...], Field(max_length=12)]
Volume = Annotated[float, Field(ge=1e-9, le=1e3)]


class Rattle(Model):
    """Noise in a band, which sets in as the excursion goes from the threshold to a tenth above it."""

    threshold_mm: Positive
    level_db: Decibels = Field(description="Its RMS while it sounds, re full scale.")
    band_hz: tuple[Positive, Positive] = (2000.0, 8000.0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.band_hz[0] >= self.band_hz[1]:
            raise InputError(f"band_hz is {list(self.band_hz)}; the lower corner comes first")
        return self

    def colour(self, rate: int) -> Kernel:
        """The filter that makes it of white noise."""
        require_below_nyquist("rattle band_hz", self.band_hz[1], rate)
        band = butterworth("bandpass", 2, self.band_hz, rate, "rattle band_hz")
        return band.then(gain(amplitude(self.level_db) / float(np.linalg.norm(band.taps))))


class Loudspeaker(Stage):
    """A moving-coil driver from Thiele-Small parameters, whose force factor and stiffness depend on excursion."""

    kind = "loudspeaker"
    fault = "distortion"

    fs_hz: float = Field(ge=1, le=5000, description="The resonance in free air.")
    qms: float = Field(ge=0.05, le=100, description="The mechanical Q.")
    qes: float = Field(ge=0.05, le=100, description="The electrical Q.")
    re_ohm: float = Field(ge=0.01, le=1e4, description="The coil's resistance.")
    le_h: float = Field(default=0.0, ge=0, le=1, description="Its inductance.")
    sd_m2: float = Field(ge=1e-7, le=10, description="The cone's area.")
    mms_kg: float | None = Field(default=None, ge=1e-8, le=5, description="The moving mass.")
    vas_m3: Volume | None = Field(default=None, description="Or the volume of air that is as stiff as the suspension.")
    box_m3: Volume | None = Field(
        default=None, description="The volume of a closed box. Without it, an infinite baffle."
    )
    force_factor: Polynomial = Field(
        default=(), description="b1, b2, ... of Bl (1 + b1 x + b2 x^2 + ...), with x in mm."
    )
    stiffness: Polynomial = Field(default=(), description="The same for the suspension's stiffness.")
    volts: float = Field(gt=0, le=1e4, description="The voltage for a sample of 1.0.")
    output: Annotated[Literal["pressure", "current"], AnyCase] = Field(
        default="pressure",
        description="At 1 m in half space, in pascals unless the rig states its sensitivity; or in amperes.",
    )
    rattle: Rattle | None = Field(
        default=None, description="Rub and buzz: a table of threshold_mm, level_db and band_hz."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("mms_kg", "vas_m3")
        if self.rattle and self.output == "current":
            raise InputError('a rattle is heard, and does not show in the current. Set output = "pressure"')
        if 0 < self.le_h < 1e-9:
            raise InputError(f"le_h is {self.le_h:g}. Give 0 for a coil with no inductance")
        if self._driver.stiffness / self._driver.mass > (2 * math.pi * _HIGHEST_HZ) ** 2:
            raise InputError(f"box_m3 is so small that the cone resonates above {_HIGHEST_HZ:g} Hz")
        if self._driver.ring(1) > _LONGEST_RING_S:
            raise InputError(f"fs_hz, qms and qes give a cone that rings for over {_LONGEST_RING_S:g} s")
        return self

    def kernel(self, context: Context) -> Kernel:
        return _linear_kernel(self, context.rate, context.full_scale_spl_db)

    def span(self, context: Context) -> tuple[int, int]:
        rattling = self.rattle.colour(context.rate).stop if self.rattle else 0
        return 2 * REACH, self.kernel(context).stop + 2 * REACH + rattling

    def linear_below(self, context: Context) -> float:
        return 0.0 if self._bends else np.inf

    def process(self, samples: Real, context: Context) -> Real:
        if not (self._bends or self.rattle):
            return self.kernel(context).apply(samples)
        out, length = np.zeros_like(samples), samples.shape[-1]
        for channel in np.flatnonzero(samples.any(axis=-1)):
            with np.errstate(over="ignore", invalid="ignore"):
                frequencies_hz, x, current = respond(self._driver, self.volts * samples[channel], context.rate)
            out[channel] = fft.irfft(self._output(frequencies_hz, x, current, context))[:length]
            if self.rattle:
                gate = ramp(10 * (np.abs(fft.irfft(x)[:length]) * 1e3 / self.rattle.threshold_mm - 1))
                noise = context.white(int(channel), -context.margin, length - context.margin)
                out[channel] += self.rattle.colour(context.rate).apply(gate * noise)
        return out

    def steady(self, tones: Tones, context: Context) -> Tones:
        added, limited = np.zeros_like(tones.amplitudes), tones.through(PASSBAND_FILTER)
        for target, channel in zip(added, limited.amplitudes, strict=True) if self._bends else ():
            x, current = steady_remainder(self._driver, self.volts * channel, tones.frequencies * context.rate)
            target[:] = self._output(tones.harmonics * context.rate, x, current, context)
        linear = tones.through(self.kernel(context))
        return tones.holding(linear.amplitudes + tones.holding(added).through(PASSBAND_FILTER).amplitudes)

    def fit(self, samples: Real, linear: Real, context: Context) -> Kernel:
        kernel, driver = self.kernel(context), self._driver
        if not self._bends:
            return kernel
        sources, size = kernel.apply(linear), driver.ring(context.rate)
        changes = []
        for source, target in zip(
            sources, self.model_copy(update={"rattle": None}).process(samples, context), strict=True
        ):
            factor = best_factor(source, target - source, driver.decay_per_s / context.rate)
            change = self._kernel_times(factor, context)
            changes.append(excerpt(change.taps, -REACH - 1 - change.start, size - change.start))
        return kernel + Kernel(np.stack(changes), -REACH - 1)

    @property
    def _bends(self) -> bool:
        return any(self.force_factor) or any(self.stiffness)

    @property
    def _driver(self) -> Driver:
        omega, air = 2 * math.pi * self.fs_hz, _AIR_STIFFNESS_PA * self.sd_m2**2
        mass = self.mms_kg or air / (self.vas_m3 or 0) / omega**2
        suspension, force_factor = mass * omega**2, math.sqrt(omega * mass * self.re_ohm / self.qes)
        return Driver(
            resistance=self.re_ohm,
            inductance=self.le_h,
            force_factor=force_factor,
            mass=mass,
            damping=omega * mass / self.qms,
            stiffness=suspension + (air / self.box_m3 if self.box_m3 else 0),
            force_factor_change=_per_metre(self.force_factor, force_factor),
            stiffness_change=_per_metre(self.stiffness, suspension),
        )

    def _output(self, frequencies_hz: Real, x: Complex, current: Complex, context: Context) -> Complex:
        """The current, or the pressure rho Sd x'' / 2 pi r."""
        if self.output == "current":
            return current
        sensitivity = context.full_scale_spl_db
        full_scale_pa = 1.0 if sensitivity is None else _REFERENCE_PA * amplitude(sensitivity)
        pressure: Complex = x * (-2 * np.pi * _AIR_KG_PER_M3 * self.sd_m2 / full_scale_pa * frequencies_hz**2)
        return pressure

    def _kernel_times(self, factor: Callable[[Real], Complex | float], context: Context) -> Kernel:
        driver, rate = self._driver, context.rate

        def response(frequencies: Real) -> Complex:
            x, current = driver.linear(frequencies * rate).solve(self.volts)
            return self._output(frequencies * rate, x, current, context) * factor(frequencies)

        return analogue_kernel(response, 2 * driver.ring(rate))


@lru_cache(maxsize=8)
def _linear_kernel(stage: Loudspeaker, rate: int, full_scale_spl_db: float | None) -> Kernel:
    return stage._kernel_times(lambda _: 1.0, Context(rate, full_scale_spl_db=full_scale_spl_db))


def _per_metre(per_mm: Sequence[float], rest: float) -> tuple[float, ...]:
    return tuple(rest * coefficient * 1e3**power for power, coefficient in enumerate(per_mm or (0.0,), 1))
