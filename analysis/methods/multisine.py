"""The method `rpms`.

Noise and distortion, from how the periods of multisines differ.

Noise differs from period to period. Distortion repeats with the period, and differs between realisations.
"""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ...core import Capture, InputError
from ...core.arrays import Real, amplitude
from ...core.model import AnyCase, Seed
from ...core.seeds import generator
from ..deconvolution.periodic import Cycles, estimate_periodic
from ..deconvolution.repetition import Repetition
from ..dsp.bands import third_octave_power, thirds_within
from ..estimate import Curves, Estimate, level_db
from .base import Method

_CLEAR = 4.0  # standard errors by which distortion must exceed the noise's share of the scatter


def separate(capture: Capture, cycles: Cycles, estimate: Estimate) -> Curves | None:
    """The power in each third octave of one period, as it was recorded. None if nothing was repeated whole."""
    recording, period, rate = capture.recording, cycles.period, capture.recording.rate
    count, repeats = len(cycles.realisations), cycles.repeats
    start = round((estimate.response.start_s + capture.played.start_s - recording.start_s) * rate)
    stop = start + count * (repeats + 1) * period
    if estimate.band_hz is None or count * repeats < 2 or start + period < 0 or stop > recording.length:
        return None
    centres_hz = thirds_within((max(estimate.band_hz[0], 8 * rate / period), estimate.band_hz[1]))
    if not len(centres_hz):
        return None
    played = fft.rfft(cycles.realisations)
    turns = np.exp(-1j * np.angle(played))  # every realisation has the same magnitudes
    means, noise = [], np.zeros((recording.channels, played.shape[-1]))
    for index, turn in enumerate(turns):
        first = start + (index * (repeats + 1) + 1) * period
        spectra = fft.rfft(recording.samples[:, first : first + repeats * period].reshape(-1, repeats, period))
        means.append(spectra.mean(axis=1) * turn)
        noise += spectra.var(axis=1) * repeats / max(repeats - 1, 1) / count
    between = np.var(means, axis=0) * count / max(count - 1, 1)
    signal, within, between = (
        third_octave_power(power / period, period, rate, centres_hz)
        for power in (np.abs(np.mean(means, axis=0)) ** 2, noise, between)
    )
    columns = {"signal_db": level_db(signal)}
    if count > 1:
        columns["distortion_noise_db"] = level_db(between + within * (1 - 1 / repeats))
    if repeats > 1:
        columns["noise_db"] = level_db(within)
    if count > 1 and repeats > 1:
        bins = centres_hz * 0.23 * period / rate
        error = np.sqrt((1 / (count - 1) + 1 / (count * (repeats - 1))) / bins)
        distortion = between - within / repeats
        unclear = (between < within / repeats * np.exp(_CLEAR * error)) | (distortion < 1e-13 * signal.max())
        columns["distortion_db"] = level_db(distortion, unclear)
    return Curves(centres_hz, columns)


_SHORTEST = 256
_FEWEST_TONES = 16
_CREST_DB = 8.0  # at twice the rate, which leaves the continuous signal under 10 dB
_CLIP_DB = 7.0  # near the goal, so that all realisations end alike: the highest peak sets the level of them all
_ROLLOFF_HZ = 20.0


class Multisine(Method):
    """A periodic sum of sines with random phases (RPMS), after Mateljan and Ugrinović."""

    kind = "rpms"
    explanation = (
        "Random-phase multisine (Mateljan and Ugrinović): thousands of tones at once, which sound like noise. A pink "
        "one puts its energy in the bass, where rooms are noisiest. Distortion turns into an even floor of noise."
    )
    drive = "broadband"

    spectrum: Annotated[Literal["pink", "white"], AnyCase] = Field(
        default="pink", description="The spectrum in the band."
    )
    rolloff_hz: float | None = Field(
        default=None,
        ge=20,
        le=1000,
        description="Below this a pink spectrum stops rising, to spare a woofer; by default 20.",
    )
    averaging: Annotated[Literal["synchronous", "asynchronous"], AnyCase] = Field(
        default="synchronous",
        description="Repeats of one multisine, or a new one with its own lead-in for each repeat.",
    )
    periods: int = Field(
        default=1, ge=1, description="Of each asynchronous repeat. Two or more tell noise from distortion."
    )
    reduce_crest: bool = Field(default=True, description="Whether the crest factor is brought under 10 dB.")
    seed: Seed = Field(default=0, description="Of the phases.")

    @model_validator(mode="after")
    def _check_rolloff(self) -> Self:
        if self.spectrum == "white" and self.rolloff_hz is not None:
            raise InputError("rolloff_hz shapes a pink spectrum, and this one is white. Leave it out, or raise f1")
        if self.periods > 1 and self.averaging == "synchronous":
            raise InputError("periods goes with asynchronous averaging. Synchronous periods are counted by repeats")
        return self

    @property
    def _period(self) -> int:
        return round(self.duration_s * self.rate)

    @property
    def _layout(self) -> tuple[int, int]:
        """The number of realisations, and of averaged periods in each."""
        return (1, self.repeats) if self.averaging == "synchronous" else (self.repeats, self.periods)

    def _length(self) -> int:
        low, high = self._band_hz
        if self._period < _SHORTEST or (high - low) * self.duration_s < _FEWEST_TONES:
            raise InputError(
                f"duration is {self.duration_s:g} s, and a period needs {_SHORTEST} samples and {_FEWEST_TONES} tones "
                "in the band. Lengthen it"
            )
        count, repeats = self._layout
        return count * (repeats + 1) * self._period + self._gap

    def _waveform(self) -> Real:
        count, repeats = self._layout
        realisations = np.stack([self._realisation(index) for index in range(count)])
        return Cycles(realisations, repeats, self._band_hz).waveform(self._gap)

    def _realisation(self, index: int) -> Real:
        """Equation 1. The crest factor falls by clipping the peaks and restoring the magnitudes, over and over."""
        period, (low, high) = self._period, self._band_hz
        f = np.arange(period // 2 + 1) * self.rate / period
        magnitudes = 1.0 * ((f >= low) & (f <= high) & (f < self.rate / 2))
        if self.spectrum == "pink":
            magnitudes *= (f**2 + (self.rolloff_hz or _ROLLOFF_HZ) ** 2) ** -0.25
        spectrum = magnitudes * np.exp(2j * np.pi * generator(self.seed, "rpms", index).random(len(f)))
        for _ in range(100 if self.reduce_crest else 0):
            fine = fft.irfft(spectrum, 2 * period)
            rms = fine.std()
            if np.abs(fine).max() < amplitude(_CREST_DB) * rms:
                break
            # Three times the excess is taken off, since restoring the magnitudes puts most of it back.
            excess = fine - fine.clip(-amplitude(_CLIP_DB) * rms, amplitude(_CLIP_DB) * rms)
            spectrum = magnitudes * np.exp(1j * np.angle(fft.rfft(fine - 3 * excess)[: len(f)]))
        return fft.irfft(spectrum, period)

    def _repetition(self, played: Real) -> Repetition | None:
        count, repeats = self._layout
        return Repetition(0, self._period, repeats + 1, self._period) if count == 1 else None

    def _estimate(self, capture: Capture) -> Estimate:
        count, repeats = self._layout
        played = capture.played.samples[0, : count * (repeats + 1) * self._period]
        cycles = Cycles(played.reshape(count, -1)[:, : self._period], repeats, self._band_hz)
        estimate = estimate_periodic(capture, cycles)
        return replace(estimate, curves=separate(capture, cycles, estimate))
