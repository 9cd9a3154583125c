"""The same chirp before and after a stimulus. Their distance in the recording gives the clock drift."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ..core import Capture, Signal
from ..core.arrays import Real, excerpt, fades
from ..core.fourier import fast_length
from .division import linear_lags
from .estimate import Band

_CHIRP_S = 0.25
_PAUSE_S = 0.5


@dataclass(frozen=True)
class Markers:
    """Pause, chirp, pause at each end, so that both chirps start in silence and ring out."""

    rate: int
    band_hz: Band
    gap: int

    @property
    def length(self) -> int:
        """Of one chirp."""
        return round(_CHIRP_S * self.rate)

    @property
    def pause(self) -> int:
        """The silence on each side of it."""
        return max(round(_PAUSE_S * self.rate), self.gap)

    @property
    def margin(self) -> int:
        """What is added at each end."""
        return self.length + 2 * self.pause

    def around(self, samples: Real, peak: float) -> Real:
        """The stimulus between its markers."""
        marker = np.pad(peak * self._chirp(), self.pause)
        return np.concatenate([marker, samples, marker])

    def delay(self, capture: Capture) -> int:
        """The sample of the recording at which the stimulus starts, to a few milliseconds."""
        recording, distance = capture.recording.samples, capture.played.length - self.margin
        samples = recording[recording.var(axis=-1).argmax()]
        samples = samples - samples.mean()
        block, size = max(self.length // 32, math.ceil(5e-4 * distance)), fast_length(len(samples) + self.length)
        count, apart = len(samples) // block + 1, round(distance / block)

        def blocks(values: Real) -> Real:
            return excerpt(values, -apart * block, (count + apart + 2) * block).reshape(-1, block) ** 2

        # Compression raises a chirp above its own surroundings, as it does no other sound.
        lags = blocks(linear_lags(samples, fft.rfft(self._chirp(), size).conj(), 1)[1:])
        level = np.convolve(lags.mean(axis=-1), np.ones(33) / 33, "same")
        peaks = lags.max(axis=-1) / (level + 1e-3 * level.max() + 1e-300)
        near = np.maximum(np.maximum(np.roll(peaks, 1), np.roll(peaks, -1)), peaks)
        # If one marker was not recorded, the stimulus lies on the side where the sound is.
        sound = np.cumsum(np.sqrt(blocks(samples).mean(axis=-1)))
        scores = (peaks[:-apart] + near[apart:]) * np.sqrt(sound[apart:] - sound[:-apart])
        return (int(scores.argmax()) - apart) * block + block // 2 - self.pause

    def removed(self, capture: Capture) -> Capture:
        """The capture between the markers, on the same time axis."""
        played, delay, spare = capture.played, self.delay(capture), self.pause // 4
        first = max(delay + self.margin - spare, 0)
        stop = min(delay + played.length - self.margin + self.pause - spare, capture.recording.length)
        if stop - first < (played.length - 2 * self.margin) // 4:  # noise alone puts the markers anywhere
            first, stop = 0, capture.recording.length

        def cut(signal: Signal, first: int, stop: int) -> Signal:
            return Signal(signal.samples[:, first:stop], self.rate, signal.start_s + first / self.rate)

        return replace(
            capture,
            recording=cut(capture.recording, first, stop),
            played=cut(played, self.margin, -self.margin),
            reference=capture.reference and cut(capture.reference, first, stop),
        )

    def _chirp(self) -> Real:
        """It falls, as the square of the time that is left, so no method's sweep resembles it."""
        low, high = self.band_hz
        low, high = max(low, high / 50), high - 0.2 * (high - low)
        frequencies = (low + (high - low) * np.linspace(1, 0, self.length) ** 2) / self.rate
        chirp: Real = np.sin(2 * np.pi * np.cumsum(frequencies)) * fades(self.length, *[self.length // 10] * 2)
        return chirp
