"""A loop's gain against frequency, and where its band ends."""

import numpy as np
from scipy import fft

from ...core.arrays import Real
from ...core.fourier import fast_length, log_frequencies
from ...core.interpolation import PASSBAND
from .monitor import Echo

LOWEST_HZ = 2.0
_PER_OCTAVE = 192


class Curve:
    """The level re 1 kHz, from a sweep's recording with white noise of the power `noise`, and less any echo."""

    def __init__(self, played: Real, recorded: Real, rate: int, noise: float, echo: Echo | None = None) -> None:
        from scipy.ndimage import median_filter

        size = fast_length(max(len(recorded), 4 * rate))
        undo = np.ones(size // 2 + 1)
        if echo:
            undo = np.abs(1 - echo.gain * np.exp(-2j * np.pi * fft.rfftfreq(size) * echo.delay)) ** 2
        self.hz = log_frequencies(LOWEST_HZ, PASSBAND * rate, _PER_OCTAVE)
        first, last = (np.rint(self.hz * 2 ** (side / _PER_OCTAVE) * size / rate).astype(int) for side in (-0.5, 0.5))

        def bands(power: Real) -> Real:
            return np.add.reduceat(power, np.column_stack([first, last + 1]).ravel())[::2]

        sent = bands(np.abs(fft.rfft(played, size)) ** 2)
        hiss = bands(undo * noise * len(recorded)) / sent
        power = bands(undo * np.abs(fft.rfft(recorded, size)) ** 2) / sent - hiss
        # A median leaves slopes as they are, and drops hum.
        level_db = 10 * np.log10(median_filter(power, _PER_OCTAVE // 4 + 1, mode="nearest").clip(1e-30))
        self._middle = int(np.searchsorted(self.hz, 1000))
        self.gain_db = float(level_db[self._middle])
        self.level_db = level_db - self.gain_db
        self.noise_db = 10 * np.log10(hiss.clip(1e-30)) - self.gain_db

    def at(self, frequency_hz: float) -> float:
        """The level at a frequency."""
        return float(np.interp(frequency_hz, self.hz, self.level_db))

    def span_db(self, low_hz: float, high_hz: float) -> float:
        """From the least to the greatest level in a band, short of any cliff."""
        if cliff := self.cliff():
            high_hz = min(high_hz, 0.85 * cliff[0])
        return float(np.ptp(self.level_db[(self.hz > low_hz) & (self.hz < high_hz)]))

    def edge(self, direction: int, down_db: float, up_db: float = np.inf) -> float | None:
        """Where it first leaves these limits, going up (1) or down (-1) from 1 kHz."""
        hz, level = self.hz[self._middle :: direction], self.level_db[self._middle :: direction]
        excess = np.maximum(-level - down_db, level - up_db)
        if not (outside := int((excess > 0).argmax())):
            return None
        return float(np.interp(0, excess[outside - 1 : outside + 1], hz[outside - 1 : outside + 1]))

    def cliff(self) -> tuple[float, float] | None:
        """Where a digital filter's skirt is 6 and 20 dB below the level just before it. A gentle slope is none."""
        if (foot := self.edge(1, 20)) is None or (shoulder_db := self.at(0.8 * foot)) < -6:
            return None
        beyond = (self.hz > 0.8 * foot) & (self.hz < 1.1 * foot)
        fall = np.maximum.accumulate(shoulder_db - self.level_db[beyond])
        if fall[-1] < 20:
            return None
        half, tenth = np.interp([6, 20], fall, self.hz[beyond])
        return float(half), float(tenth)
