"""Sounds that last longer than a click, such as voices, in the residual of a broadband stimulus.

The evidence is a stretch in which the `Residual` lies far above its own floor, and does not resemble the signal.

A frame is a short-time spectrum of about 5 ms. "Empirical" marks a threshold that was set by experiment on simulated
and real measurements.
"""

import numpy as np

from ...core.arrays import Real
from ..dsp.stft import running_maximum, true_runs
from .faults import INTERFERENCE, KNOCK_S, MIN_RISE, PAUSE_S, Disturbance, is_impulsive
from .model import BLOCK_FRAMES, TINY, FittedModel
from .residual import Residual, block_means, noise_floor

_LASTING_FRAMES = 2 * BLOCK_FRAMES  # about 50 ms, over which a lasting sound is averaged
_QUIET_QUANTILE = 0.1  # of the blocks; a sound that fills more than the rest counts as steady noise
_MAX_REVERBERATION_S = 4.0  # a decay from the sound before falls at least as fast as in a large hall
_DISTORTION = 0.003  # of a broadband signal's power, -25 dB, may come and go with its peaks (empirical)
_REPAIRABLE = 10  # a sound that repeats can remove is worth it at a tenth of the least harm


def lasting_spans(model: FittedModel, residual: Residual) -> list[slice]:
    """Return the frames of each harmful sound that lasts in a residual, in any of its rows.

    What resembles the signal is time variance, and is taken off first. The first repeat follows silence and the others
    follow sound, so a level that only falls from the start is no other sound either.
    """
    level = block_means(residual.incoherent.max(axis=0), _LASTING_FRAMES)
    signal = block_means(residual.signal, _LASTING_FRAMES)
    is_incoherent = level > block_means(residual.power.max(axis=0), _LASTING_FRAMES) / 2
    block_s = _LASTING_FRAMES * residual.frames.hop / model.rate
    slowest_decay = 10 ** (-6 * block_s / _MAX_REVERBERATION_S * np.arange(len(level)))[:, None]
    decay = np.minimum(np.minimum.accumulate(running_maximum(level, 0, 2)), level[:3].max(axis=0) * slowest_decay)
    expected = _expected_level(residual, level, signal)
    chance = INTERFERENCE.power_ratio(level.size * len(residual.starts), residual.frames.widths * _LASTING_FRAMES / 4)
    threshold = np.maximum(chance, MIN_RISE)
    threshold[0] = np.inf  # the lowest band holds infrasound, which wanders by more than any other noise
    excess = level * is_incoherent * (level > threshold * np.maximum(expected, decay))
    energy = np.maximum(signal.sum(axis=0), np.median(signal.sum(axis=0))) * len(residual.starts)
    pause = round(PAUSE_S / block_s)
    runs = true_runs(np.max(level / (threshold * expected), axis=-1) > 1, pause)
    least_harm = INTERFERENCE.least_harm / (_REPAIRABLE if len(residual.starts) > 1 else 1)
    harmful = [run for run in runs if np.any(excess[slice(*run)].sum(axis=0) > least_harm * energy)]
    return [slice(max(first - 1, 0) * _LASTING_FRAMES, (stop + 1) * _LASTING_FRAMES) for first, stop in harmful]


def _expected_level(residual: Residual, level: Real, signal: Real) -> Real:
    """Return the noise and the model's error in each block and band, given the residual's `level` and the `signal`."""
    noise: Real = np.quantile(level, _QUIET_QUANTILE, axis=0) + TINY
    if len(residual.starts) > 1:
        return noise
    # A prediction errs in proportion to the signal, and leaves the distortion.
    whole = np.average(signal, axis=-1, weights=residual.frames.widths)[:, None]
    usual_error = np.median((level / (signal + TINY))[whole[:, 0] >= np.median(whole)], axis=0).clip(max=1)
    return np.asarray(noise + usual_error * signal + _DISTORTION * whole)


def lasting_disturbances(model: FittedModel, channel: int, residual: Residual) -> list[Disturbance]:
    """Return the lasting sounds in the residual of a broadband stimulus that has no repeat to compare with.

    What is briefer than a knock is left to the click detector, which knows the stimulus's own edges and peaks.
    """
    frames = residual.frames
    noise = noise_floor(block_means(residual.power[0], _LASTING_FRAMES))
    found = []
    for span in lasting_spans(model, residual):
        excess = (residual.power[0, span] - noise).clip(0)
        if (len(excess) - 2 * _LASTING_FRAMES) * frames.hop < KNOCK_S * model.rate:
            continue
        start = residual.starts[0] + span.start * frames.hop
        excess_s = excess.sum(axis=0) / noise * frames.hop / model.rate
        sound = Disturbance(channel, start, start + len(excess) * frames.hop, excess_s)
        density = frames.energy_density(excess.sum(axis=0))
        found.append(sound._replace(density=density, is_impulsive=is_impulsive(model, np.max(excess / noise, axis=-1))))
    return found
