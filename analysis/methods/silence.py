"""The method `silence-sweep`."""

import math
from dataclasses import replace

import numpy as np
from pydantic import Field

from ...core import Capture, InputError, Signal
from ...core.arrays import Real, fades, power_db
from ...core.fourier import convolve
from ..estimate import Estimate
from ..groove import Groove, read_groove
from ..method import Seconds
from .mls import HIGHEST_ORDER, LOWEST_ORDER, sequence_of
from .sweep import Exponential

_SILENT_PERIODS = 4
_FADE_S = 0.01


class SilenceSweep(Exponential):
    """Farina's all-inclusive signal: the Silence Sweep, silence, and an exponential sweep of the same RMS.

    An MLS with one silent period is convolved with the sweep. That gives pink noise with a groove, about an octave
    wide, that rises as the sweep does. The same inverse filter makes it one silent period again.
    """

    kind = "silence-sweep"
    explanation = (
        "Silence Sweep (Farina): noise with an empty band that glides upwards, then silence, then a sweep. What the "
        "device puts into the empty band is its distortion under a dense signal, rattles included, and its noise."
    )

    duration_s: Seconds = Field(default=27.3, gt=0, description="Of the sweep. The whole takes about 4.5 times that.")
    order: int | None = Field(
        default=None,
        ge=LOWEST_ORDER,
        le=HIGHEST_ORDER,
        description="The groove lasts 2^order - 1 samples; by default about an octave of the sweep.",
    )
    carrier_periods: int = Field(default=10, ge=3, le=1000, description="Whole MLS periods on each side of the groove.")

    def tone_level_db(self, stimulus: Signal) -> float:
        return power_db(self._amplitude(stimulus.samples[0, self._margin + self._prelude :][: self._sweep_length]) ** 2)

    @property
    def _groove(self) -> Groove:
        order = self.order or round(math.log2(self._octave + 1))
        if not LOWEST_ORDER <= order <= HIGHEST_ORDER:
            raise InputError(f"duration is {self.duration_s:g} s, which suits no MLS order. Lengthen it, or give order")
        period = (1 << order) - 1
        silence = max(_SILENT_PERIODS * period, 2 * self._gap)
        return Groove(period, self.carrier_periods, self._sweep_length, silence)

    @property
    def _prelude(self) -> int:
        return self._groove.sounding + self._groove.silence

    def _waveform(self) -> Real:
        groove, sweep = self._groove, self._unit_sweep()
        noise = convolve(groove.carrier(sequence_of(groove.period.bit_length())), sweep)[len(sweep) :][
            : groove.sounding
        ]
        fade = min(round(_FADE_S * self.rate), groove.period // 4)
        noise *= fades(len(noise), fade, fade) * math.sqrt(0.5 / np.mean(noise**2))
        return np.concatenate([noise, np.zeros(groove.silence), super()._waveform()])

    def _estimate(self, capture: Capture) -> Estimate:
        estimate, groove = super()._estimate(capture), self._groove
        if estimate.band_hz is None:
            return estimate
        sweep = capture.played.samples[0, self._prelude :][: self._sweep_length]
        curves, by_mls, findings = read_groove(
            capture, groove, estimate, lambda size: self._inverse(sweep, size), sweep
        )
        return replace(estimate, curves=curves, mls_response=by_mls, findings=(*estimate.findings, *findings))
