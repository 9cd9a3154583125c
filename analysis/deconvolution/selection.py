"""Choosing the response to analyse, where a recording holds several.

A player may loop, a measurement may be started twice, and loudspeakers may be measured one after the other. Each such
playing of the stimulus, a pass, has a peak of its own in the deconvolved recording. The pass that is analysed is the
first that is as complete as any other, and not much weaker.

Positions and lengths are in samples. A position is an index of the deconvolved channel.
"""

from itertools import permutations

import numpy as np

from ...core.arrays import Band, Real, excerpt, fades
from ...core.fourier import fast_length, rfft
from ..dsp.bands import band_means, octave_grid, smoothed_spectrum
from ..dsp.peaks import separate_responses

_SPACING = 0.9  # of the stimulus's length: the least distance between two passes. A nearer peak is a harmonic or echo.
_LATEST_ECHO_S = 0.5  # after a short stimulus, a peak within this time may be a reflection in the room
_LOOP_JITTER = 0.01  # of the interval, by which the passes of a loop may be early or late as the microphone is moved
_LOOP_LEVEL_RATIO = 0.5  # a loop's median peak is within 6 dB of its first, whereas a flutter echo decays
_RECORDED_TOLERANCE = 0.02  # of the stimulus: a pass that lacks no more than this, such as its fade, counts as whole
COMPARED_S = 0.25  # of each response after its peak, which holds nearly all the energy in most rooms
_LONGEST_KNOCK_S = 0.6  # a peak's own length, and as much again for the sound that made it (empirical)
_SWEEP_PARTS = 64  # of equal duration, in whose bands a peak's spectrum is read
_MAX_COMPARED = 16  # passes whose spectra are compared with each other
_WEAK_RATIO = 0.1  # a pass with 10 dB less energy is leakage or a trial; loudspeakers of one system differ by less
_PASSBAND_RATIO = 1e-2  # two passes are compared in the third octaves where one is within 20 dB of its highest
_MISSING_RATIO = 0.1  # a third octave that is 10 dB weaker than in another pass was not played, or only in part
_EQUAL_RATIO = 1.25  # third octaves within 1 dB of each other come from the same loudspeaker and place


def find_passes(response: Real, length: int, pre_onset: int, rate: int) -> list[int]:
    """Return, in order, the peaks of the separate responses to a stimulus that sounds for `length` samples.

    Peaks that lie closer than a room's reflections may, count only if they form a loop: three or more at equal
    intervals, which do not die away. `pre_onset` is the stretch before a peak in which its noise is read.
    """
    spacing = max(round(_SPACING * length), 1)
    echoes = round(_LATEST_ECHO_S * rate)
    apart = separate_responses(response, max(spacing, echoes), pre_onset)
    if spacing >= echoes or not apart:
        return apart
    peaks = separate_responses(response, max(spacing, pre_onset, echoes // 16), pre_onset)
    if len(peaks) < 3:
        return apart
    intervals = np.diff(peaks)
    is_regular = np.mean(np.abs(intervals / np.median(intervals) - 1) < _LOOP_JITTER) > 1 / 2
    heights = np.abs(response[peaks])
    return peaks if is_regular and np.median(heights[1:]) > _LOOP_LEVEL_RATIO * heights[0] else apart


def without_knocks(response: Real, peaks: list[int], stimulus: Real, rate: int) -> list[int]:
    """Return the `peaks` of a deconvolved sweep, without those that only a brief other sound has made.

    A knock or a word is gathered into a peak only at the frequencies that the sweep passes while it lasts. So each peak
    is judged by how long the `stimulus` takes for the frequencies that it fills.
    """
    if len(peaks) < 2:
        return peaks
    size = fast_length(max(len(stimulus), rate))
    energy = np.cumsum(np.abs(rfft(stimulus, size)) ** 2)
    edges = np.unique(np.searchsorted(energy, np.linspace(0.01, 0.99, _SWEEP_PARTS) * energy[-1]))
    if len(edges) < 2:
        return peaks
    parts = _around_peaks(response, peaks, round(COMPARED_S * rate))
    powers = (band_means(np.abs(rfft(part, size)) ** 2, edges) for part in parts)
    filled = [float(np.mean(power > _PASSBAND_RATIO * power.max())) for power in powers]
    least = min(_LONGEST_KNOCK_S * rate / len(stimulus), filled[int(np.abs(response[peaks]).argmax())] / 2)
    return [peak for peak, share in zip(peaks, filled, strict=True) if share > least]


def _around_peaks(response: Real, peaks: list[int], after: int) -> Real:
    """Return a faded excerpt for each peak, from a quarter of `after` samples before it until `after` samples later."""
    window = fades(after + after // 4, after // 8, after // 4)
    return np.array([excerpt(response, peak - after // 4, peak + after) * window for peak in peaks])


def recorded_share(active: range, recording_length: int, delay: int) -> float:
    """Return the share of a stimulus's `active` samples that lie within a recording, if it arrives with this delay."""
    return (min(active.stop, recording_length - delay) - max(active.start, -delay)) / len(active)


def best_pass(response: Real, peaks: list[int], recorded: list[float], band_hz: Band, rate: int) -> int:
    """Return the peak of the first pass that is as complete as any, and within 10 dB of the strongest of those.

    Parameters
    ----------
    response : ndarray
        One deconvolved channel.
    peaks : list of int
        Its passes, in order. There must be one at least.
    recorded : list of float
        The `recorded_share` of each pass.
    band_hz : tuple of float
        The band that the stimulus excites.
    rate : int
        The sample rate in Hz.
    """
    if len(peaks) == 1:
        return peaks[0]
    parts = _around_peaks(response, peaks, min(round(COMPARED_S * rate), int(np.diff(peaks).min()) // 2))
    centres_hz = octave_grid(*band_hz, 3)
    spectra = smoothed_spectrum(parts, rate, centres_hz if len(centres_hz) else np.array(band_hz), 3)
    shares = np.array(recorded)
    energies = spectra.sum(axis=-1)
    # A pass that the recording has cut short lacks that share of its energy for no fault of its source.
    is_strong = energies >= _WEAK_RATIO * energies.max() * shares
    is_whole = shares >= shares[is_strong].max() - _RECORDED_TOLERANCE
    candidates = np.flatnonzero(is_strong & is_whole)[:_MAX_COMPARED]
    partial = {one for one, other in permutations(candidates, 2) if _is_part_of(spectra[one], spectra[other])}
    return peaks[int(next((index for index in candidates if index not in partial), candidates[0]))]


def _is_part_of(power: Real, other: Real) -> bool:
    """Return whether third-octave powers lack some bands of the `other` pass, and equal it in most of the rest.

    That is a sweep through the same system which was stopped early, or whose output woke late. Another loudspeaker may
    lack bands too, but differs in the others.
    """
    compared = other > _PASSBAND_RATIO * other.max()
    ratios = power[compared] / other[compared]
    missing = ratios < _MISSING_RATIO
    equal = (ratios > 1 / _EQUAL_RATIO) & (ratios < _EQUAL_RATIO)
    return bool(missing.any() and equal.sum() > np.sum(~missing) / 2)
