"""Where a room's response starts."""

import numpy as np

from ...core.arrays import Real, excerpt, fades
from ..arrivals import background

LEAD_S = 0.005  # kept before the onset, for the direct sound's own rise
FADE_S = 0.02  # at the end, so that cutting off hum makes no click in other bands
_STRONG, _STRONG_REACH_S = 10**-0.5, 0.3
_WEAK, _WEAK_REACH_S = 0.1, 0.05
_CLEAR = 5.0  # times the noise's RMS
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
    sound, block = np.trim_zeros(magnitude), max(round(_BLOCK_S * rate), 1)
    blocks = sound[: len(sound) // block * block].reshape(-1, block)
    # A response that is cut short has no block of noise alone, and its quietest one says nothing.
    quietest = float(np.sqrt(np.einsum("ij,ij->i", blocks, blocks).min() / block)) if len(blocks) > 10 else 0.0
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
    kept *= fades(len(kept), lead // 2, min(round(FADE_S * rate), (len(kept) - lead) // 10))
    return kept
