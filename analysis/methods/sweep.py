"""What the swept sines share."""

import math
from abc import abstractmethod
from functools import partial

import numpy as np
from pydantic import Field

from ...core import Capture, InputError
from ...core.arrays import Complex, Real, fades
from ..estimate import Band, Estimate
from ..method import Method, Seconds
from ..transient import Burst, estimate_transient

_SHORTEST = 256


class Sweep(Method):
    """A sine whose frequency is f1 exp(t / L), with a fade at each end and a gap after each repeat."""

    drive = "tone"

    gap_s: Seconds = Field(1.0, description="The silence after each sweep. The response should die away in it.")
    fade_in_s: Seconds | None = Field(None, description="A raised-cosine fade; by default over 1/6 octave.")
    fade_out_s: Seconds | None = Field(None, description="The same at the end; by default over 1/24 octave.")
    remove_dc: bool = Field(True, description="Whether the recording's DC offset is removed first.")

    @property
    @abstractmethod
    def _time_constant_s(self) -> float:
        """L."""

    @abstractmethod
    def _inverse(self, sweep: Real, size: int) -> Complex:
        """The inverse filter of the sweep as it was played, on the bins of a transform of `size`."""

    @property
    def _sweep_length(self) -> int:
        low, high = self._band_hz
        return round(self._time_constant_s * math.log(high / low) * self.rate)

    @property
    def _fades(self) -> tuple[int, int]:
        octave, longest = self._time_constant_s * math.log(2) * self.rate, self._sweep_length / 10
        fade_in = min(octave / 6, longest) if self.fade_in_s is None else self.fade_in_s * self.rate
        fade_out = min(octave / 24, longest) if self.fade_out_s is None else self.fade_out_s * self.rate
        return round(fade_in), round(fade_out)

    @property
    def _steady_band_hz(self) -> Band:
        """Between the fades."""
        fade_in, fade_out = (math.exp(fade / self.rate / self._time_constant_s) for fade in self._fades)
        return self._band_hz[0] * fade_in, self._band_hz[1] / fade_out

    def _length(self) -> int:
        if self._sweep_length < _SHORTEST:
            raise InputError(f"the sweep would have {self._sweep_length} samples, and needs {_SHORTEST}. Lengthen it")
        if sum(self._fades) >= self._sweep_length:
            raise InputError(f"the fades must be shorter than the sweep of {self._sweep_length / self.rate:.4g} s")
        return (self._sweep_length + self._gap) * self.repeats

    def _unit_sweep(self) -> Real:
        """sin(2 pi f1 L (exp(t / L) - 1)), with its fades."""
        times, constant = np.arange(self._sweep_length) / self.rate, self._time_constant_s
        phase = 2 * np.pi * self.f1_hz * constant * np.expm1(times / constant)
        return np.sin(phase) * fades(self._sweep_length, *self._fades)

    def _amplitude(self, sweep: Real) -> float:
        unit = self._unit_sweep()
        return float(sweep @ unit / (unit @ unit))

    def _waveform(self) -> Real:
        return np.tile(np.pad(self._unit_sweep(), (0, self._gap)), self.repeats)

    def _estimate(self, capture: Capture) -> Estimate:
        sweep = capture.played.samples[0, : self._sweep_length]
        burst = Burst(
            sweep,
            partial(self._inverse, sweep),
            band_hz=self._steady_band_hz,
            octave=self._time_constant_s * math.log(2) * self.rate,
            keep=self._gap,
            repeats=self.repeats,
            period=self._sweep_length + self._gap,
            remove_dc=self.remove_dc,
        )
        return estimate_transient(capture, burst)
