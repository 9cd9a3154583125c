"""The method `linear`.

The method `sss`.

The method `ess`.

What the swept sines share.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import fft

from ...core import Capture, InputError, Signal
from ...core.arrays import Band, Complex, Real, fades, ramp
from ...core.model import AnyCase
from ..deconvolution.aperiodic import Burst, circularly, estimate_transient, with_own_leads
from ..deconvolution.inverse import regularised_inverse
from ..deconvolution.repetition import Repetition
from ..distortion.hammerstein import HammersteinModel, identify
from ..distortion.separation import Run
from ..distortion.sweep_model import Glide
from ..distortion.swept import with_harmonics
from ..estimate import Estimate
from .base import Method, Seconds

_SHORTEST = 256


class Sweep(Method):
    """A sine whose frequency glides from f1 to f2, with a fade at each end and a gap after each repeat."""

    drive = "tone"

    gap_s: Seconds = Field(default=1.0, description="The silence after each sweep. The response should die away in it.")
    fade_in_s: Seconds | None = Field(default=None, description="A raised-cosine fade at f1; by default 1/6 octave.")
    fade_out_s: Seconds | None = Field(default=None, description="The same at f2; by default over 1/24 octave.")
    remove_dc: bool = Field(default=True, description="Whether the recording's DC offset is removed first.")

    @abstractmethod
    def _time_s(self, frequency_hz: float) -> float:
        """When the rising sweep passes a frequency."""

    @abstractmethod
    def _frequency_hz(self, time_s: float) -> float:
        """The inverse of that."""

    @abstractmethod
    def _phase(self, times_s: Real) -> Real:
        """The rising sweep's phase, from 0."""

    @property
    @abstractmethod
    def _octave(self) -> float:
        """How many samples ahead of the response its distortion lands."""

    @property
    def _descends(self) -> bool:
        return False

    @property
    def _circular(self) -> bool:
        return False

    @property
    def _prelude(self) -> int:
        """How many samples of another signal come before the sweeps."""
        return 0

    def _inverse(self, rising: Real, size: int) -> Complex:
        """The inverse filter of the rising sweep as it was played, on the bins of a transform of `size`."""
        low, high = self._steady_band_hz
        return regularised_inverse(rising, size, (low / self.rate, high / self.rate))

    @property
    def _sweep_length(self) -> int:
        return round(self._time_s(self._band_hz[1]) * self.rate)

    @property
    def _fades(self) -> tuple[int, int]:
        (low, high), whole_s = self._band_hz, self._sweep_length / self.rate
        fade_in_s, fade_out_s = self.fade_in_s, self.fade_out_s
        if fade_in_s is None:
            fade_in_s = min(self._time_s(low * 2 ** (1 / 6)), whole_s / 10)
        if fade_out_s is None:
            fade_out_s = min(self._time_s(high) - self._time_s(high / 2 ** (1 / 24)), whole_s / 10)
        return round(fade_in_s * self.rate), round(fade_out_s * self.rate)

    @property
    def _steady_band_hz(self) -> Band:
        """Between the fades."""
        fade_in_s, fade_out_s = (fade / self.rate for fade in self._fades)
        return self._frequency_hz(fade_in_s), self._frequency_hz(self._time_s(self._band_hz[1]) - fade_out_s)

    def _length(self) -> int:
        if self._sweep_length < _SHORTEST:
            raise InputError(f"the sweep would have {self._sweep_length} samples, and needs {_SHORTEST}. Lengthen it")
        if sum(self._fades) >= self._sweep_length:
            raise InputError(f"the fades must be shorter than the sweep of {self._sweep_length / self.rate:.4g} s")
        return self._prelude + (self._sweep_length + self._gap) * self.repeats

    def _unit_sweep(self) -> Real:
        """The rising sweep with its fades."""
        return np.sin(self._phase(np.arange(self._sweep_length) / self.rate)) * fades(self._sweep_length, *self._fades)

    def _amplitude(self, rising: Real) -> float:
        unit = self._unit_sweep()
        return float(rising @ unit / (unit @ unit))

    def _waveform(self) -> Real:
        return np.tile(np.pad(self._unit_sweep()[:: -1 if self._descends else 1], (0, self._gap)), self.repeats)

    def _repetition(self, played: Real) -> Repetition:
        return Repetition(self._prelude, self._sweep_length + self._gap, self.repeats, self._sweep_length)

    def _sweeps_of(self, capture: Capture) -> Capture:
        """The capture as if the sweeps alone had been played."""
        played = capture.played
        sweeps = Signal(played.samples[:, self._prelude :], self.rate, played.start_s + self._prelude / self.rate)
        return replace(capture, played=sweeps)

    def _estimate(self, capture: Capture) -> Estimate:
        capture = self._sweeps_of(capture)
        sweep = capture.played.samples[0, : self._sweep_length]
        burst = Burst(
            sweep,
            partial(self._reversed_inverse if self._descends else self._inverse, sweep),
            band_hz=self._steady_band_hz,
            octave=self._octave,
            keep=self._gap,
            repeats=self.repeats,
            period=self._sweep_length + self._gap,
            remove_dc=self.remove_dc,
            prelude=self._prelude,
        )
        estimate = estimate_transient(capture, burst)
        return circularly(estimate, capture, burst) if self._circular else with_own_leads(estimate)

    def _reversed_inverse(self, falling: Real, size: int) -> Complex:
        turn = np.exp(2j * np.pi * fft.rfftfreq(size) * (len(falling) - 1))
        return np.asarray(self._inverse(falling[::-1], size).conj() * turn, dtype=np.complex128)


class Exponential(Sweep):
    """sin(2 pi f1 L (exp(t / L) - 1)), whose harmonics arrive apart from each other."""

    orders: int = Field(default=9, ge=1, le=40, description="The highest harmonic to measure.")

    @property
    def _time_constant_s(self) -> float:
        """L."""
        low, high = self._band_hz
        return self.duration_s / math.log(high / low)

    def hammerstein(self, capture: Capture) -> HammersteinModel:
        """The model of the whole path from the stimulus to the recording, whose degree is at most `orders`."""
        capture = self._unmarked(capture)
        if self._descends or self._circular or self.orders < 2:
            raise InputError(
                "a model is made of harmonics, so it needs a rising sweep, not circular, and orders of 2 or more"
            )
        capture = replace(capture, reference=None)
        sweeps = self._sweeps_of(capture)
        return identify(Exponential._estimate(self, capture), sweeps, self._run(sweeps))

    def _time_s(self, frequency_hz: float) -> float:
        return self._time_constant_s * math.log(frequency_hz / self.f1_hz)

    def _frequency_hz(self, time_s: float) -> float:
        return self.f1_hz * math.exp(time_s / self._time_constant_s)

    def _phase(self, times_s: Real) -> Real:
        values: Real = 2 * np.pi * self.f1_hz * self._time_constant_s * np.expm1(times_s / self._time_constant_s)
        return values

    @property
    def _octave(self) -> float:
        return self._time_constant_s * math.log(2) * self.rate

    def _glide(self, rising: Real) -> Glide:
        constant_s = self._time_constant_s
        turn = -2 * np.pi * math.remainder(self.f1_hz * constant_s, 1)
        amplitude = self._amplitude(rising)
        return Glide(self.rate, amplitude, self.f1_hz, constant_s, turn, 0, len(rising), self._steady_band_hz)

    def _run(self, sweeps: Capture) -> Run:
        glide = self._glide(sweeps.played.samples[0, : self._sweep_length])
        return Run(glide, self.repeats, self._sweep_length + self._gap, self.remove_dc)

    def _estimate(self, capture: Capture) -> Estimate:
        sweeps = self._sweeps_of(capture)
        return with_harmonics(super()._estimate(capture), sweeps, self._run(sweeps), self.orders)


class Reversible(Sweep):
    """A sweep that can be played backwards."""

    descending: bool = Field(default=False, description="Whether it runs from f2 down to f1.")
    circular: bool = Field(
        default=False, description="Whether the deconvolution is circular, which folds distortion into the tail."
    )

    @property
    def _circular(self) -> bool:
        return self.circular

    @property
    def _descends(self) -> bool:
        return self.descending


class PlainExponential(Exponential, Reversible):
    """An exponential sweep by itself. Its harmonics can also be read in the ways that Novak's paper improves on."""

    harmonic_inverse: Annotated[Literal["analytic", "division"], AnyCase] = Field(
        default="analytic", description="The analytic inverse reads order n up to n f2. Division stops at f2."
    )
    fractional_cut: bool = Field(
        default=True, description="Whether each harmonic is timed to a fraction of a sample. If not, its phase errs."
    )

    def _phase_errors(self, glide: Glide, frequencies_hz: Real) -> Real:
        """What the corrections that are switched off would have removed: (orders, frequencies), in radians."""
        late = [
            0 if self.fractional_cut else n * math.remainder(glide.advance(n), 1) for n in range(1, self.orders + 1)
        ]
        return np.outer(late, 2 * np.pi * frequencies_hz / self.rate)

    def _estimate(self, capture: Capture) -> Estimate:
        estimate, sweeps = Sweep._estimate(self, capture), self._sweeps_of(capture)
        if self.circular:
            return estimate
        if self.descending:
            note = "A descending sweep puts its harmonics into the response's decay, so they were not measured."
            return replace(estimate, notes=(note,))
        run = self._run(sweeps)
        estimate = with_harmonics(estimate, sweeps, run, self.orders, divide=self.harmonic_inverse == "division")
        table = estimate.harmonics
        if table is None or not (errors := self._phase_errors(run.glide, table.frequencies_hz)).any():
            return estimate
        table = replace(table, values=table.values * np.exp(1j * errors))
        note = "A correction was switched off, so the harmonics' phases are not the device's."
        return replace(estimate, harmonics=table, notes=(*estimate.notes, note))


class ExponentialSweep(PlainExponential):
    """Farina's exponential sine sweep.

    L = T / ln(f2 / f1), so it lasts exactly the duration T.
    """

    kind = "ess"
    explanation = (
        "Exponential sine sweep (Farina): one tone that glides from bass to treble, for the same time in each octave. "
        "It carries much energy for its peak, and its harmonic distortion lands ahead of the response, where it is "
        "cut off. A click during the sweep spoils the frequencies that were playing."
    )

    inverse: Annotated[Literal["division", "filter"], AnyCase] = Field(
        default="division", description="Regularised division, or Farina's inverse filter."
    )
    synchronize_phases: bool = Field(
        default=True, description="Whether the harmonics' phases are corrected. Farina's are off by -(n-1) 2 pi f1 L."
    )

    def _phase_errors(self, glide: Glide, frequencies_hz: Real) -> Real:
        turn = 0.0 if self.synchronize_phases else glide.turn
        return super()._phase_errors(glide, frequencies_hz) + turn * np.arange(self.orders)[:, None]

    def _inverse(self, rising: Real, size: int) -> Complex:
        if self.inverse == "division":
            return super()._inverse(rising, size)
        # The sweep reversed in time, and weighted by its frequency. A sweep of amplitude A has the power spectrum
        # A^2 rate^2 L / 4f, so this scale gives unit gain in the passband.
        constant = self._time_constant_s
        frequencies_hz = self.f1_hz * np.exp(np.arange(len(rising)) / self.rate / constant)
        weights = 4 * frequencies_hz / (constant * (self._amplitude(rising) * self.rate) ** 2)
        return fft.rfft(rising * weights, size).conj()


class SynchronizedSweep(PlainExponential):
    """Novak's synchronized sweep, with his analytic inverse.

    L = round(f1 T / ln(f2 / f1)) / f1 (equation 49), so the duration is only near the one asked for. With f1 L whole,
    Farina's formula is the same as equation 47, and every harmonic is the sweep itself, L ln(n) earlier.
    """

    kind = "sss"
    explanation = (
        "Synchronized sine sweep (Novak): an exponential sweep whose length is adjusted so that its harmonics keep "
        "their true phase. It is undone by a formula, and measures the linear response about as well as ess."
    )

    @property
    def _time_constant_s(self) -> float:
        low, high = self._band_hz
        step_s = math.log(high / low) / low
        if not (cycles := round(self.duration_s / step_s)):
            raise InputError(
                f"duration is {self.duration_s:g} s, and a synchronized sweep from {low:g} Hz lasts a multiple of "
                f"{step_s:.3g} s. Lengthen it, or raise f1"
            )
        return cycles / low

    def _inverse(self, rising: Real, size: int) -> Complex:
        f, (low, high) = fft.rfftfreq(size, 1 / self.rate), self._band_hz
        # Outside the sweep's band the linear response would hold nothing but noise.
        return self._glide(rising).inverse(f) * (ramp(2 * f / low - 1) * ramp(1 - 20 * (f / high - 1)))


class LinearSweep(Reversible):
    """A linear or power-law sweep.

    It is the part from f1 to f2 of sin(pi k t^a), whose power falls as f^(-(a - 2) / (a - 1)).
    """

    kind = "linear"
    explanation = (
        "Linear or power-law sweep: one tone that glides by equal steps in hertz, so it hurries through the bass and "
        "leaves it noisy. Its distortion is smeared ahead of the response, and cannot be sorted into harmonics."
    )

    exponent: float = Field(
        default=2.0, ge=1.2, le=20, description="Of time in the phase. 2 is linear; more is pinker."
    )

    def _root(self, frequency_hz: float) -> float:
        """The time since 0 Hz, in units in which f2 is reached at 1."""
        return math.pow(frequency_hz / self._band_hz[1], 1 / (self.exponent - 1))

    @property
    def _unit_s(self) -> float:
        return self.duration_s / (1 - self._root(self.f1_hz))

    def _time_s(self, frequency_hz: float) -> float:
        return (self._root(frequency_hz) - self._root(self.f1_hz)) * self._unit_s

    def _frequency_hz(self, time_s: float) -> float:
        return self._band_hz[1] * math.pow(self._root(self.f1_hz) + time_s / self._unit_s, self.exponent - 1)

    def _phase(self, times_s: Real) -> Real:
        first, power = self._root(self.f1_hz), self.exponent
        phase: Real = (
            2
            * np.pi
            * self._band_hz[1]
            * self._unit_s
            / power
            * ((first + times_s / self._unit_s) ** power - first**power)
        )
        return phase

    @property
    def _octave(self) -> float:
        return self._sweep_length / 8  # it grows with frequency; this serves all but the lowest
