"""Where a response lies in time."""

import math

import numpy as np
from scipy import fft

from ...core.arrays import Real, excerpt, fades
from ...core.interpolation import vertex

PROMINENCE = 10.0  # of a peak over the RMS before it. The largest of a million Gaussian values reaches 5.
_REACH = 256
_OVERSAMPLING = 32
_ONSET = 0.1  # -20 dB, as in ISO 3382-1


def interpolated_peak(response: Real) -> float:
    """The position, in samples, of the largest magnitude of the continuous signal."""
    magnitude = np.abs(response)
    candidates: list[int] = []
    # A peak that falls between two samples can stand 4 dB above both.
    high = np.flatnonzero(magnitude >= 0.6 * magnitude.max())
    for index in high[np.argsort(-magnitude[high], kind="stable")][:256]:
        if len(candidates) < 16 and all(abs(index - other) > 2 for other in candidates):
            candidates.append(int(index))
    return max((peak_near(response, index) for index in candidates), key=lambda peak: peak[1])[0]


def peak_near(response: Real, index: int) -> tuple[float, float]:
    """The position and magnitude of the continuous signal's peak within 3 samples of `index`."""
    segment = excerpt(response, index - _REACH, index + _REACH + 1) * fades(2 * _REACH + 1, _REACH - 8, _REACH - 8)
    fine = np.abs(fft.irfft(fft.rfft(segment), len(segment) * _OVERSAMPLING)) * _OVERSAMPLING
    first = (_REACH - 3) * _OVERSAMPLING
    top = first + int(fine[first : first + 6 * _OVERSAMPLING + 1].argmax())
    offset, height = vertex(*fine[top - 1 : top + 2])
    return index - _REACH + (top + offset) / _OVERSAMPLING, height


def background(response: Real) -> float:
    """The RMS of the noise in a stretch, by a median that a few arrivals cannot move."""
    return float(np.median(np.abs(response))) / 0.6745 if len(response) else 0.0


def first_arrival(response: Real, peak: int, noise: float, cycle: float) -> int:
    """The first peak that comes within 20 dB of the largest and stands clear of the noise.

    `cycle` is the period of the highest frequency, in samples. A band-limited pulse rings for a few before its top.
    """
    magnitude = np.abs(response[: peak + 1])
    threshold = min(max(_ONSET * magnitude[peak], 0.6 * PROMINENCE * noise), magnitude[peak])
    crossing = int(np.argmax(magnitude >= threshold))
    return crossing + int(magnitude[crossing : crossing + math.ceil(3 * cycle) + 1].argmax())


def first_of_run(response: Real, period: int, count: int) -> int:
    """The position of the first of `count` copies of a response that follow each other at `period`."""
    if count == 1:
        return int(np.abs(response).argmax())
    slots = excerpt(response, 0, -(-len(response) // period) * period).reshape(-1, period)
    phase = int(np.abs(slots.sum(axis=0)).argmax())
    # Drift moves each copy a little, so each is looked for nearby: up to 500 ppm of the whole run.
    slack = min(math.ceil(5e-4 * period * count), period // 8)
    near = [excerpt(response, at - slack, at + slack + 1) for at in range(phase, len(response), period)]
    strengths = np.abs(near).max(axis=-1)
    runs = np.convolve(strengths, np.ones(count))[count - 1 :]
    # If the recording ends early, several runs hold all the copies. The last of them is the one that starts with one.
    step = (strengths.max() - strengths.min()) / 2
    return phase + period * int(np.flatnonzero(runs >= runs.max() - step)[-1])


def separate_responses(response: Real, spacing: int, lead: int) -> list[int]:
    """The positions of the prominent peaks within 30 dB of the largest that lie at least `spacing` apart, in order.

    Each must stand clear of the `lead` samples before it, which a late part of a decay does not.
    """
    magnitude = np.abs(response)
    least, found = magnitude.max() * 10**-1.5, []
    while magnitude[peak := int(magnitude.argmax())] > least:
        if magnitude[peak] > 2 * PROMINENCE * background(response[max(peak - lead, 0) : peak]):
            found.append(peak)
        magnitude[max(peak - spacing, 0) : peak + spacing + 1] = 0
    return sorted(found)
