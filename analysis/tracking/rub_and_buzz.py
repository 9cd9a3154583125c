"""Rub and buzz: the peak of the residual in a recorded sweep, against the frequency that the sweep was playing.

A rubbing coil, a loose lead or a leak makes short bursts of sound, far above the frequency that drives them. They hold
too little energy to move the THD, so they are sought in the time domain (Klippel and Seidel, "Measurement of impulsive
distortion, rub and buzz and other disturbances"). The residual is the recording less its linear part, through a
high-pass filter that tracks ten times the sweep's frequency. A room does not get into it, since all that still
reverberates from a rising sweep lies lower.

A click in the room has a peak too. A defect comes back with the cone's motion, so two more curves tell how much of the
peak recurs. Times and lengths are in samples unless their names say otherwise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from ...core.arrays import Real, excerpt, magnitude_db
from ...core.fourier import convolve
from ..distortion.sweep_model import SweepModel
from ..dsp.bands import octave_grid
from .sweeps import RecordedSweep

_PASS_ORDER = 10  # the high-pass is flat from this harmonic up, where the THD's nine orders have ended
_STOP_ORDER = 7  # and shuts out all up to this one. A steeper filter would smear a burst over more than two cycles
_STOP_DB = 100.0  # Kaiser's formulas give the filter's length and window from this attenuation
_TOP_PER_RATE = 0.4  # the highest passband edge, which leaves a fifth of the band to listen in
_POINTS_PER_OCTAVE = 12
_APART_S = (0.04, 0.15)  # a sound lasts if it is also there this much earlier or later, which a click or a clap is not
_SLICES = 8  # of a cycle, in which bursts are told from the pauses between them
_BURSTS_UP_TO_HZ = {60: 3, 150: 5, 500: 11}  # in a row: the peaks of shorter slices make more patterns by chance
_BURST_RATIO = 2.0  # bursts stand 6 dB above the pauses between them


@dataclass(frozen=True)
class RubAndBuzz:
    """One channel's residual against the sweep's frequency. All levels are in dBFS, as recorded.

    Attributes
    ----------
    frequencies_hz : ndarray
        The frequency that the sweep was playing, in steps of 1/12 octave.
    peak_db : ndarray
        The residual's peak within that step or within one cycle, whichever is longer. It is the highest of all repeats.
    lasting_db : ndarray
        As much of the peak as is more than one short event.
    locked_db : ndarray
        As much of it as follows the stimulus: bursts at the same phase of successive cycles, or a peak at the same
        frequency in every repeat. No sound in the room does that.
    noise_db : ndarray
        The RMS of the steady noise through the same filter.
    """

    frequencies_hz: Real
    peak_db: Real
    lasting_db: Real
    locked_db: Real
    noise_db: Real


def rub_and_buzz(sweeps: Sequence[RecordedSweep]) -> RubAndBuzz | None:
    """Measure rub and buzz in the repeats of a sweep, from its start up to 1/25 of the sample rate.

    They must come from the raw capture, since the repair takes bursts for clicks. None is returned for a sweep that
    starts above that band.
    """
    model = sweeps[0].model
    top_hz = min(_TOP_PER_RATE * model.rate / _PASS_ORDER, model.steady_band_hz[1])
    if len(frequencies_hz := octave_grid(model.f1_hz, top_hz, _POINTS_PER_OCTAVE)) < 2:
        return None
    levels = np.array([_levels(each, frequencies_hz) for each in sweeps])
    peak, lasting, locked, noise = levels.max(axis=0)
    if len(sweeps) > 1:
        locked = np.maximum(locked, levels[:, 0].min(axis=0))
    return RubAndBuzz(frequencies_hz, *map(magnitude_db, (peak, np.maximum(lasting, locked), locked, noise)))


def _levels(recorded: RecordedSweep, frequencies_hz: Real) -> Real:
    """Return the peak, its lasting and its locked part, and the noise, as amplitudes at each frequency."""
    sweep = recorded.model
    rate = sweep.rate
    times = np.array([sweep.time_s(hz) * rate for hz in frequencies_hz])
    half_step = sweep.octave_samples / _POINTS_PER_OCTAVE / 2
    edges = sweep.octave_samples + np.r_[0, np.rint(times + half_step).astype(int)]
    residual = np.abs(_tracking_high_pass(recorded.nonlinear, edges, frequencies_hz / rate))
    bursts = _bursts(residual, sweep)
    near, far = (round(apart_s * rate) for apart_s in _APART_S)
    rows = []
    for time, hz in zip(times, frequencies_hz, strict=True):
        reach = max(half_step, rate / hz / 2)
        window = slice(max(math.floor(time - reach), 0), math.ceil(time + reach) + 1)
        at = window.start + int(residual[window].argmax())
        beside = max(excerpt(residual, at - far, at - near).max(), excerpt(residual, at + near, at + far).max())
        rows.append((residual[at], min(residual[at], beside), bursts[window].max()))
    noise = np.sqrt(recorded.noise_power_above(frequencies_hz * (_PASS_ORDER + _STOP_ORDER) / 2))
    return np.vstack([np.transpose(rows), noise])


def _tracking_high_pass(samples: Real, edges: np.ndarray, fundamentals: Real) -> Real:
    """Filter the stretch between each two `edges` with a zero-phase high-pass for its fundamental, in cycles/sample."""
    pieces = []
    for (first, stop), fundamental in zip(pairwise(edges), fundamentals, strict=True):
        transition = 2 * np.pi * (_PASS_ORDER - _STOP_ORDER) * fundamental
        half = math.ceil((_STOP_DB - 8) / (2.285 * transition) / 2)
        window = np.kaiser(2 * half + 1, 0.1102 * (_STOP_DB - 8.7))
        low_pass = np.sinc((_PASS_ORDER + _STOP_ORDER) * fundamental * np.arange(-half, half + 1)) * window
        smooth = convolve(excerpt(samples, first - half, stop + half), low_pass / low_pass.sum())
        pieces.append(excerpt(samples, first, stop) - smooth[2 * half :][: stop - first])
    return np.concatenate(pieces)


def _bursts(magnitude: Real, sweep: SweepModel) -> Real:
    """Return at each sample the level of bursts that come every cycle or every half cycle, or else 0.

    The level is that of the weakest of several in a row. All the intervals between them must pause at the same phase,
    so that neither a steady nor a decaying sound counts.
    """
    times_s = np.arange(len(magnitude)) / sweep.rate
    slices = np.floor((sweep.phase(times_s) - sweep.phase(times_s[:1])) * _SLICES / (2 * np.pi)).astype(int)
    starts = np.flatnonzero(np.diff(slices, prepend=-1))
    peaks = np.maximum.reduceat(magnitude, starts)
    frequencies_hz = sweep.f1_hz * np.exp(times_s[starts] / sweep.time_constant_s)

    def shifted(values: Real, by: int) -> Real:
        return excerpt(values, by, by + len(values))

    wide = np.maximum(peaks, shifted(peaks, 1))  # a burst may fall on either side of a slice's edge
    levels = np.zeros(len(peaks))
    for step, (top_hz, count) in product((_SLICES // 2, _SLICES), _BURSTS_UP_TO_HZ.items()):
        offsets = [step * (number - count // 2) for number in range(count)]
        burst = np.min([shifted(wide, by) for by in offsets], axis=0)
        between = np.max([shifted(peaks, by) for by in offsets[:-1]], axis=0)
        pause = np.min([shifted(between, by) for by in range(2, step)], axis=0)
        levels = np.maximum(levels, burst * (burst > _BURST_RATIO * pause) * (frequencies_hz < top_hz))
    return np.repeat(np.minimum(levels, peaks), np.diff(starts, append=len(magnitude)))
