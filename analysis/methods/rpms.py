"""The method `rpms`."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ...core import Capture, InputError
from ...core.arrays import Real, amplitude
from ...core.model import AnyCase, Seed
from ...core.seeds import generator
from ..estimate import Estimate
from ..method import Method
from ..periodic import Cycles, estimate_periodic
from ..repetition import Repetition
from ..scatter import separate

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
