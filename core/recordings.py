"""Audio files that a stage or a method names, at the device's rate."""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np

from .audio import read_audio
from .errors import blame
from .files import reading
from .limits import check_size
from .signal import Signal

PASSBAND = 0.45
_PADDING = 512  # samples at the lower rate, which hold the ringing of the resampler's filter


def stamp(path: Path) -> tuple[int, int]:
    """What tells a file from its earlier self, for a cache."""
    with blame("file"), reading(path):
        status = path.stat()
    return status.st_mtime_ns, status.st_size


def load(path: Path, rate: int, *, whole: bool) -> tuple[Signal, int]:
    """A file at `rate`, and its own rate. `whole` keeps what the resampling spreads beyond its ends."""
    return _load(path, stamp(path), rate, whole)


@lru_cache(maxsize=4)
def _load(path: Path, _: tuple[int, int], rate: int, whole: bool) -> tuple[Signal, int]:
    with blame("file"):
        signal = read_audio(path)
        return resampled(signal, rate, whole=whole), signal.rate


def resampled(signal: Signal, rate: int, *, whole: bool) -> Signal:
    """The signal at another rate. It is kept within 0.01 dB up to PASSBAND of the lower rate."""
    if signal.rate == rate:
        return signal
    import soxr

    step = signal.rate // math.gcd(signal.rate, rate)  # a whole number of samples at both rates
    padding = math.ceil(_PADDING * max(1, signal.rate / rate) / step) * step if whole else 0
    check_size("the resampled file", (signal.length + 2 * padding) * rate / signal.rate, signal.channels)
    padded = np.pad(signal.samples, ((0, 0), (padding, padding)))
    return Signal(
        soxr.resample(padded.T, signal.rate, rate, quality="VHQ").T, rate, signal.start_s - padding / signal.rate
    )
