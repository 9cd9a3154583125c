"""A sweep's answer, compressed into a pulse with no side lobes."""

import math

import numpy as np
from scipy import fft

from ...core.arrays import Complex, Real, amplitude, excerpt, fades
from ...core.fourier import fast_length
from ...core.interpolation import vertex
from .bench import Bench

BETA = 12.0  # of every Kaiser window here: side lobes at -90 dB
LOBE = 4.0  # half its main lobe, in bins
_CLEAR = 6.0  # times its median, which the envelope of Gaussian noise passes once in 7e10 values


def sweep(rate: int, low_hz: float, high_hz: float, duration_s: float) -> Real:
    """An exponential sweep of peak 1."""
    constant = duration_s / math.log(high_hz / low_hz)
    return np.sin(2 * np.pi * low_hz * constant * np.expm1(np.arange(round(duration_s * rate)) / rate / constant))


def chirp(bench: Bench, level_db: float) -> Real:
    """A short sweep for finding the pulse."""
    samples = sweep(bench.rate, 50, min(0.45 * bench.rate, 20000), 0.2)
    return amplitude(level_db) * samples * fades(len(samples), 0, len(samples) // 100)


class Pulse:
    """The impulse response of one recorded channel, under a window from 0 Hz to `top_hz`. Times are in samples."""

    def __init__(self, bench: Bench, played: Real, recorded: Real, top_hz: float = math.inf) -> None:
        size = fast_length(len(recorded) + len(played))
        top = min(0.38, 17000 / bench.rate, top_hz / bench.rate)
        window = np.kaiser(round(top * size), BETA)
        self._frequencies = np.arange(len(window)) / size
        sent, came = (fft.rfft(x, size)[: len(window)] for x in (excerpt(played, -bench.pad, len(played)), recorded))
        power = np.abs(sent) ** 2
        self._response: Complex = came * sent.conj() / (power + 1e-9 * power.max())
        self._weighted = self._response * window / window.sum()
        self.width = LOBE / top
        self._zero = bench.pad
        # It runs from `pad` before time zero to the last lag at which the whole sweep was recorded.
        envelope = np.roll(np.abs(fft.ifft(self._weighted, size)) * size, bench.pad)
        self.envelope: Real = envelope[: len(recorded) - len(played)].clip(1e-300)
        self.floor = _CLEAR * float(np.median(self.envelope))
        self.index = int(self.envelope.argmax())
        self.height = float(self.envelope[self.index])
        self.found = self.height > self.floor and 0 < self.index < len(self.envelope) - 1

    @property
    def latency(self) -> float:
        """The time of its top."""
        return self.time_near(self.index)

    @property
    def uncertainty(self) -> float:
        """How far noise could move that."""
        return self.width * self.floor / self.height / 2

    def time_near(self, index: int) -> float:
        """The time of a local maximum of the envelope, which is nearly a Gaussian."""
        return index - self._zero + vertex(*np.log(self.envelope[index - 1 : index + 2]))[0]

    def value(self, time: float) -> complex:
        """The analytic pulse at any time."""
        return complex(self._weighted @ np.exp(2j * np.pi * self._frequencies * time))

    def inverted(self, frequency: float) -> bool:
        """The polarity in the octave around `frequency`, in cycles per sample."""
        near = np.abs(self._frequencies / frequency - 1) < 1 / 3
        return bool((self._response[near] @ np.exp(2j * np.pi * self._frequencies[near] * self.latency)).real < 0)
