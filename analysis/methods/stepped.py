"""The method `stepped`."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ...core import Capture, Finding, InputError
from ...core.arrays import Real, amplitude, power_db
from ...core.model import Listed, Positive, require_below_nyquist
from ..deconvolution.windowing import arrival_in
from ..distortion.separation import HIGHEST
from ..distortion.tones import Step
from ..dsp.bands import octave_grid
from ..dsp.noise import ROUNDING, noise_density
from ..estimate import SIGNIFICANT, Curves, Estimate, Harmonics, level_db
from .base import Seconds
from .sweeps import Exponential, Sweep

_CYCLES = 8  # of one tone; two need twice as many of their lowest product
_FADE_S = 0.01
_PAUSE_S = 0.5
_NEAREST_HZ = 10.0  # two tones that are nearer would take too long to tell apart
_UNSETTLED = 1e-3  # of the response's energy, which is an error of 3 %


class SteppedSine(Exponential):
    """Steady sines, one after another, with harmonics, THD+N and intermodulation.

    Tones give neither a delay nor an impulse response, so a sweep of `duration_s` follows them for those.
    """

    kind = "stepped"
    explanation = (
        "Stepped sines: one steady tone after another. It is slow and measures only at its tones, but needs no "
        "deconvolution, so it is the reference for the sweeps' harmonics. A sweep at the end finds the delay."
    )

    steps_per_octave: int = Field(default=6, ge=1, le=96, description="The tones lie on a grid through 1 kHz.")
    frequencies_hz: Listed[Positive] | None = Field(default=None, max_length=4096, description="Or these tones.")
    step_s: Seconds = Field(default=0.1, gt=0, description="How long a tone is analysed, or 8 cycles, for each repeat.")
    settle_s: Seconds = Field(default=0.1, description="How long it sounds before that. A room needs its decay time.")
    second_tone_hz: Positive | None = Field(default=None, description="Plays each tone again with this one.")
    spacing_hz: float | None = Field(default=None, ge=_NEAREST_HZ, description="Or with one this much higher.")
    second_level_db: float = Field(default=0.0, ge=-60, le=60, description="The second tone's level re the first.")

    @model_validator(mode="after")
    def _check_tones(self) -> Self:
        if self.second_tone_hz and self.spacing_hz:
            raise InputError("give second_tone_hz or spacing_hz, not both")
        if self.second_tone_hz:
            require_below_nyquist("second_tone_hz", self.second_tone_hz, self.rate)
        return self

    @property
    def _tones_hz(self) -> list[float]:
        if self.frequencies_hz is None:
            tones_hz = octave_grid(self.f1_hz, min(self._band_hz[1], 0.48 * self.rate), self.steps_per_octave)
            if not len(tones_hz):
                raise InputError("no tone lies between f1 and f2. Raise steps_per_octave, or give frequencies_hz")
            return list(map(float, tones_hz))
        if max(self.frequencies_hz) >= HIGHEST * self.rate:
            raise InputError(f"frequencies_hz must lie below {HIGHEST * self.rate:g} Hz, near the Nyquist frequency")
        return sorted(set(self.frequencies_hz))

    @property
    def _steps(self) -> list[Step]:
        """Every single tone, and then the pairs, which have the same peak."""
        settle, least_s, ratio = round(self.settle_s * self.rate), self.step_s, amplitude(self.second_level_db)
        steps = []
        for hz in self._tones_hz:
            analysed = max(_CYCLES, math.ceil(least_s * hz)) * self.repeats / hz * self.rate
            steps.append(Step(self.rate, (hz,), (1.0,), settle, analysed, round(max(_FADE_S, 1 / hz) * self.rate)))
        for single in steps[:] if self.second_tone_hz or self.spacing_hz else ():
            (hz,) = single.frequencies_hz
            other_hz = self.second_tone_hz or hz + (self.spacing_hz or 0)
            if abs(other_hz - hz) >= _NEAREST_HZ - 1e-9 and other_hz < HIGHEST * self.rate:
                analysed = max(least_s, 2 * _CYCLES / min(hz, other_hz, abs(other_hz - hz))) * self.repeats * self.rate
                shares = 1 / (1 + ratio), ratio / (1 + ratio)
                steps.append(replace(single, frequencies_hz=(hz, other_hz), amplitudes=shares, analysed=analysed))
        return steps

    @property
    def _prelude(self) -> int:
        return sum(step.length for step in self._steps) + max(round(_PAUSE_S * self.rate), self._gap)

    def _waveform(self) -> Real:
        tones = np.concatenate([step.waveform() for step in self._steps])
        return np.concatenate([tones, np.zeros(self._prelude - len(tones)), super()._waveform()])

    def _estimate(self, capture: Capture) -> Estimate:
        estimate = Sweep._estimate(self, capture)
        if estimate.band_hz is None:
            return estimate
        steps, tones_hz, response, rate = self._steps, self._tones_hz, estimate.response, self.rate
        drive = self._amplitude(capture.played.samples[0, self._prelude :][: self._sweep_length])
        values = np.zeros((response.channels, self.orders, len(tones_hz)), dtype=np.complex128)
        floor, findings, missed, clicked = np.full(values.shape, np.inf), [], False, list[float]()
        columns = {
            name: np.zeros(values[:, 0].shape)
            for name in ("thd_n_db", "imd2_db", "imd3_db")[: 3 if len(steps) > len(tones_hz) else 1]
        }
        for channel in (n for n in range(response.channels) if n + 1 not in estimate.silent_channels):
            samples = capture.recording.samples[channel]
            arrival = arrival_in(response, channel, estimate.band_hz)
            onset_s = response.start_s + arrival.onset / rate
            start = round((onset_s + capture.played.start_s - capture.recording.start_s) * rate)
            density = noise_density(samples[max(start + self._prelude - self._gap, 0) : start + self._length()], rate)
            findings += self._unsettled(response.samples[channel, arrival.onset :], arrival.noise, channel)
            for step in steps:
                index = tones_hz.index(step.frequencies_hz[0])
                if start + step.fade < 0:
                    missed = True
                elif len(step.frequencies_hz) == 1:
                    phasors, below, ratio = step.harmonics(samples, start, self.orders, density)
                    turn = np.exp(-2j * np.pi * tones_hz[index] * np.arange(1, self.orders + 1) * onset_s)
                    values[channel, :, index], floor[channel, :, index] = phasors * turn / drive, below / abs(drive)
                    columns["thd_n_db"][channel, index] = (ratio or 0) ** 2
                    clicked += [tones_hz[index]] * (ratio is None)
                else:
                    for order, (power, noise) in step.intermodulation(samples, start, density).items():
                        columns[f"imd{order}_db"][channel, index] = power * (
                            power > SIGNIFICANT * max(noise, ROUNDING**2)
                        )
                start += step.length
        floor = np.maximum(floor, ROUNDING * np.abs(values).max(axis=(1, 2), keepdims=True))
        harmonics = Harmonics.above(np.array(tones_hz), values, floor, level_db=power_db(drive**2), from_tones=True)
        unheard = np.ma.getmaskarray(harmonics.values)[:, 0]
        if clicked:
            tones = ", ".join(f"{hz:.0f}" for hz in sorted(set(clicked)))
            message = f"a sudden noise fell in the tones of {tones} Hz, which have no THD+N. Keep the room quiet"
            findings.append(Finding("impulsive_noise", message))
        if missed:
            findings.append(Finding("truncated", "the recording misses the first tones. Record from earlier"))
        return replace(
            estimate,
            harmonics=harmonics,
            curves=Curves(np.array(tones_hz), {name: level_db(power, unheard) for name, power in columns.items()}),
            findings=(*estimate.findings, *{finding.code: finding for finding in reversed(findings)}.values()),
        )

    def _unsettled(self, decay: Real, noise: float, channel: int) -> list[Finding]:
        """The window hides the first quarter of a step."""
        late = decay[round((self.settle_s + _FADE_S + self.step_s * self.repeats / 4) * self.rate) :]
        share = float((np.sum(late**2) - 2 * len(late) * noise**2) / np.sum(decay**2))
        if share < _UNSETTLED:
            return []
        message = (
            f"the tones have not settled in channel {channel + 1}: what comes after settle_s ({self.settle_s:g} s) is "
            f"only {-power_db(share):.0f} dB below the whole response. Raise it to the decay time"
        )
        return [Finding("time_aliasing", message)]
