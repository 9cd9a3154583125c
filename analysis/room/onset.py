"""Where a room's response starts."""

import numpy as np

from ...core.arrays import Real, excerpt, fades
from ..arrivals import background
from .envelope import block_means

LEAD_S = 0.005  # kept before the onset, for the direct sound's own rise
_FADE_S = 0.02
_STRONG, _STRONG_REACH_S = 10**-0.5, 0.3
_WEAK, _WEAK_REACH_S = 0.1, 0.05
_CLEAR = 5.0  # times the noise's RMS
_CLICK = 4.0
_BLOCK_S = 0.02  # a cycle of hum


def find_onset(samples: Real, rate: int) -> int | None:
    """The first sample within 20 dB of the largest (ISO 3382-1, A.3.4), or None in silence.

    It must stand clear of the noise, and lie shortly before one within 10 dB, which a sweep's harmonics do not.
    """
    magnitude = np.abs(samples)
    onset = int(magnitude.argmax())
    peak = magnitude[onset]
    if peak == 0:
        return None
    magnitude /= peak
    start, block = int(np.argmax(magnitude > 0)), round(_BLOCK_S * rate)
    powers = block_means(np.trim_zeros(magnitude) ** 2, block)
    if len(powers) and powers.max() > _CLICK * np.mean(excerpt(magnitude, onset - block // 2, onset + block // 2) ** 2):
        # The largest sample is a click, or a direct sound that the search below finds again.
        start += block * int(powers.argmax())
        onset = start + int(magnitude[start : start + block].argmax())
    # A very short response has no block of noise alone.
    quietest = float(np.sqrt(powers.min())) if len(powers) > 10 else 0.0
    for share, reach_s in ((_STRONG, _STRONG_REACH_S), (_WEAK, _WEAK_REACH_S)):
        first = max(onset - round(reach_s * rate), 0)
        noise = max(quietest, background(excerpt(magnitude, first - block, first)))
        threshold = min(max(share, _CLEAR * noise), magnitude[onset])
        onset = first + int(np.argmax(magnitude[first : onset + 1] >= threshold))
    return onset


def from_onset(samples: Real, onset: int, rate: int) -> Real:
    """The response from `LEAD_S` before its onset, with a peak of 1 and without the zeros that pad it."""
    lead = round(LEAD_S * rate)
    stop = len(samples) - int(np.argmax(samples[::-1] != 0))
    kept = excerpt(samples, onset - lead, max(stop, onset + 1))
    kept /= np.abs(kept).max()
    kept *= fades(len(kept), lead // 2, end_fade(len(kept) - lead, rate))
    return kept


def end_fade(length: int, rate: int) -> int:
    """The samples over which the end is faded, so that cutting off hum makes no click in other bands."""
    return min(round(_FADE_S * rate), length // 20)
