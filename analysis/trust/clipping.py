"""Clipping at any level: flat tops in the waveform, or a corner in the curve from input to output."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core.arrays import Real, excerpt
from ...core.fourier import convolve, fast_length
from .ceiling import ceiling
from .corner import corner
from .frames import in_blocks
from .scene import Scene

_WIDTHS = (0.002, 0.006, 0.02)  # of the peak
_PILE = 4.0  # as many samples lie within a width of a sine's peak as in the next three widths
_PART = 32  # frames
_BELOW_TOP = (200, 50, 14)  # the tones at which a sweep is examined, as shares of its highest


@dataclass(frozen=True)
class Clipping:
    """From the sample `at`. `level` is that of a flat top re full scale, or else that of the corner re the peak."""

    at: int
    level: float
    flat: bool


def clipping_in(scene: Scene, channel: int) -> Clipping | None:
    """Smooth distortion has no corner, and is no fault."""
    samples = scene.samples[channel]
    if scene.tonal and (flat := _flat_tops(samples, 4 * scene.frames.size)):
        return flat
    if not scene.estimate or channel == scene.loopback or scene.estimate.band_hz is None:
        return None
    layout, length, source = scene.layout, _PART * scene.frames.size, scene.source()
    length = min(length, layout.length // 64 * 32)
    band = scene.band_hz[0] / scene.rate, scene.band_hz[1] / scene.rate
    predicted, onset = scene.predicted(channel), scene.onset(channel) + layout.period * scene.periodic
    rest = samples - predicted
    if length < 256 or not (decay := scene.decay(channel)).samples.any():
        return None

    # Before the device's filters: undo them, and compare with the stimulus.
    size = fast_length(2 * max(decay.length, 8 * scene.frames.size))
    gains = fft.rfft(decay.samples[0], size)
    power = np.abs(gains) ** 2
    weak = 0.03 * power[(fft.rfftfreq(size) < band[1] / 4)].mean()
    inverse = np.roll(fft.irfft(gains.conj() / (power + weak), size), size * 3 // 4)
    passed = np.interp(fft.rfftfreq(length), fft.rfftfreq(size), power / (power + weak))
    ahead = round((source.start_s + decay.start_s - scene.capture.recording.start_s) * scene.rate)
    places = [(layout.length - length) // 2]
    if scene.tonal:
        times = np.arange(0.0, layout.length - length + 1, scene.frames.size)
        pitch_hz = scene.pitch_hz(times + length / 2)
        places = sorted(
            {int(times[np.abs(np.log(pitch_hz * share / scene.band_hz[1])).argmin()]) for share in _BELOW_TOP}
        )
    own = scene.start if scene.estimate.referenced else layout.start
    for place in places:
        at = own + layout.period * scene.periodic + place
        around = excerpt(rest, at + ahead - size // 4, at + ahead + length + size * 3 // 4)
        undone = convolve(around, inverse)[size : size + length]
        if level := corner(excerpt(source.samples[0], at, at + length), undone, band, passed, tonal=scene.tonal):
            return Clipping(onset + place, level, flat=False)

    sounding = slice(max(onset, 0), max(onset + layout.length, 1))
    if scene.tonal and (limit := ceiling(predicted[sounding], rest[sounding], band)):
        return Clipping(sounding.start + limit[0], limit[1], flat=True)

    # After them: compare with the linear answer itself, where that is loudest.
    heard = np.abs(excerpt(predicted, onset, onset + layout.length))
    at = onset + int(np.clip(heard.argmax() - length // 2, 0, layout.length - length))
    level = corner(
        excerpt(predicted, at, at + length),
        excerpt(rest, at, at + length),
        band,
        np.ones(len(passed)),
        tonal=scene.tonal,
    )
    return Clipping(at, level, flat=False) if level else None


def _flat_tops(samples: Real, size: int) -> Clipping | None:
    """Samples in a row pile up at the extreme of a block."""
    offset = float(np.median(samples[:: len(samples) // 5000 + 1]))
    for sign in (1, -1):
        blocks = in_blocks(sign * (samples - offset), size)
        tops = blocks.max(axis=-1)
        loud = np.flatnonzero(tops > 0.5 * np.sort(tops)[-min(len(tops), 6)])
        depths = 1 - blocks[loud] / tops[loud, None].clip(1e-300)
        inner = np.maximum(np.maximum(depths[:, :-2], depths[:, 2:]), depths[:, 1:-1])
        for width in _WIDTHS:
            near = np.count_nonzero(depths < width, axis=-1)
            beyond = np.count_nonzero(depths < 4 * width, axis=-1) - near
            flat = np.count_nonzero(inner < width, axis=-1)
            piled = (flat > _PILE * beyond + 8) & (depths.max(axis=-1) > 0.2)
            # Coarse steps pile samples up by themselves.
            steps = [np.diff(np.unique(row)).min() for row in depths[piled]]
            found = loud[piled][np.array(steps) < width] if steps else loud[:0]
            if len(found) >= 3:
                return Clipping(int(found[0]) * size, abs(float(sign * np.median(tops[found]) + offset)), flat=True)
    return None
