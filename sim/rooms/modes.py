"""The modes of a shoebox room with nearly rigid walls, joined to its geometrical response above them.

Below Schroeder's frequency a room's modes stand apart, and rays cannot describe it. There its response is (Kuttruff,
Room Acoustics, chapter 3)

    H = 4 pi (c^2 / V) sum of e_n psi_n(source) psi_n(microphone) / (w_n^2 + (j w + d)^2)

for the modes' shapes psi_n and frequencies w_n, with e_n = 2 to the number of a mode's indices that are not 0, and the
damping d = 3 ln(10) / T. The factor 4 pi gives the direct sound a gain of 1 at 1 m.

That sum converges slowly, above all near the source. But it equals the sum over all image sources of
exp(-(j w + d) r / c) / r. So images give the first part of the response, and modes the rest, with a smooth fade
between. A mode far above the band then adds nothing within it, and both sums are short and exact.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from ...core import InputError
from ...core.arrays import Complex, Real, excerpt, ramp
from ...core.fourier import fast_length
from ...core.limits import check_size
from ..dsp.kernel import Kernel
from .model import SPEED_OF_SOUND, Point, RoomModel

JOIN_RATIO = 2.0  # the join takes the octave above Schroeder's frequency. A narrower one would ring for longer.
MODE_MARGIN = 0.25  # of the top of the join: modes up to this far above it are summed
FADE_SIGMAS = 5.0  # the fade is Gaussian in time and in frequency, and is cut here in both, at about -110 dB
DECAY_TIMES = 2.0  # the modes are followed for 120 dB, a little further than rays are
LEAD_PERIODS = 16  # of Schroeder's frequency: the join is zero-phase, and its ringing is 100 dB down this much earlier
MAX_MODES = 100_000  # a few seconds of work for each path
MAX_TOP_PER_RATE = 0.45  # the join must end within the band of the geometrical response
_MODES_PER_CHUNK = 4096  # bounds the memory


@dataclass(frozen=True)
class Modes:
    """The modes of a shoebox of `size_m`, which all decay by 60 dB in `rt60_s`."""

    size_m: Point
    rt60_s: float

    @property
    def schroeder_hz(self) -> float:
        """The frequency 2000 sqrt(T / V), above which three modes or more lie within the width of one."""
        return 2000 * math.sqrt(self.rt60_s / math.prod(self.size_m))

    @property
    def top_hz(self) -> float:
        """The frequency from which the modes have no share in the response."""
        return JOIN_RATIO * self.schroeder_hz

    @property
    def decay_s(self) -> float:
        """The time by which the response has died away, wherever the source and the microphone are."""
        return DECAY_TIMES * self.rt60_s + math.hypot(*self.size_m) / SPEED_OF_SOUND

    def check(self) -> None:
        """Raise InputError if there are too many modes to sum. They fill pi / 6 of the box of their indices."""
        if (count := math.prod(self._index_counts) * math.pi / 6) > MAX_MODES:
            raise InputError(
                f"modes: a room so small and reverberant needs about {count:.2g} of them, and the limit is "
                f"{MAX_MODES}. Shorten its reverberation, or leave modes out"
            )

    def response(self, source: Point, microphone: Point, duration_s: float, bins: int) -> Complex:
        """Return H at the first `bins` multiples of 1 / `duration_s`, which must not pass `top_hz`."""
        sigma_s = FADE_SIGMAS / (2 * math.pi * MODE_MARGIN * self.top_hz)
        damping = 3 * math.log(10) / self.rt60_s
        reach_m = SPEED_OF_SOUND * min(2 * FADE_SIGMAS * sigma_s, self.decay_s)
        distances_m = self._image_distances(source, microphone, reach_m)
        delays_s = distances_m / SPEED_OF_SOUND
        gains = special.ndtr(FADE_SIGMAS - delays_s / sigma_s) * np.exp(-damping * delays_s) / distances_m
        early = _sum_of_sinusoids(gains, -2 * np.pi * delays_s / duration_s, bins)
        size = fast_length(math.ceil(2 * self._highest_mode_hz * duration_s) + 2)
        times_s = np.arange(size) * duration_s / size
        lossless = self._lossless_response(source, microphone, times_s)
        late = special.ndtr(times_s / sigma_s - FADE_SIGMAS) * np.exp(-damping * times_s) * lossless
        return np.asarray(early + fft.rfft(late)[:bins] * times_s[1])

    @property
    def _highest_mode_hz(self) -> float:
        return (1 + MODE_MARGIN) * self.top_hz

    @property
    def _index_counts(self) -> list[int]:
        return [1 + int(2 * self._highest_mode_hz * side / SPEED_OF_SOUND) for side in self.size_m]

    def _lossless_response(self, source: Point, microphone: Point, times_s: Real) -> Real:
        """Return the sum of the undamped modes at evenly spaced times. Each is sin(w t) / w, and so the first is t."""
        indices = np.indices(self._index_counts).reshape(3, -1).T[1:]
        wavenumbers = np.pi * indices / self.size_m
        shapes = np.prod(np.cos(wavenumbers * source) * np.cos(wavenumbers * microphone) * (1 + (indices > 0)), axis=1)
        omegas = SPEED_OF_SOUND * np.linalg.norm(wavenumbers, axis=1)
        kept = omegas <= 2 * np.pi * self._highest_mode_hz
        sines = _sum_of_sinusoids((shapes / omegas)[kept], omegas[kept] * times_s[1], len(times_s)).imag
        return np.asarray(4 * np.pi * SPEED_OF_SOUND**2 / math.prod(self.size_m) * (times_s + sines))

    def _image_distances(self, source: Point, microphone: Point, reach_m: float) -> Real:
        """Return the distances from the microphone to the source and its images, as far as `reach_m`."""
        squares = np.zeros(1)
        for side, start, end in zip(self.size_m, source, microphone, strict=True):
            count = math.ceil(reach_m / (2 * side)) + 1
            offsets = np.add.outer(2 * side * np.arange(-count, count + 1), [start - end, -start - end])
            squares = np.add.outer(squares, offsets**2).ravel()
            squares = squares[squares < reach_m**2]
        return np.sqrt(squares)


def with_modes(geometrical: Kernel, modes: Modes, model: RoomModel) -> Kernel:
    """Return responses that are the modes' up to Schroeder's frequency, and `geometrical` from an octave above it.

    The taps have the shape (microphones, sources, time). InputError is raised if the sample rate is too low for that.
    """
    rate = model.rate
    if modes.top_hz > MAX_TOP_PER_RATE * rate:
        raise InputError(
            f"its modes reach {modes.top_hz:.0f} Hz, and need a sample rate of "
            f"{math.ceil(modes.top_hz / MAX_TOP_PER_RATE)} Hz or more. The rate is {rate} Hz"
        )
    lead = math.ceil(LEAD_PERIODS * rate / modes.schroeder_hz)
    start = min(geometrical.start, -lead)
    stop = max(geometrical.stop, math.ceil(modes.decay_s * rate)) + lead
    check_size("the responses", stop - start, len(model.microphones) * len(model.sources))
    size = fast_length(stop - start)
    taps = excerpt(geometrical.taps, start - geometrical.start, stop - geometrical.start)
    hz = np.arange(math.ceil(modes.top_hz * size / rate)) * rate / size
    share = ramp((modes.top_hz - hz) / (modes.top_hz - modes.schroeder_hz))
    to_taps = np.exp(2j * np.pi * hz * start / rate)
    for row, microphone in zip(taps, model.microphones, strict=True):
        for path, source in zip(row, model.sources, strict=True):
            distance_m = math.dist(source, microphone)
            direct = np.exp(-2j * np.pi * hz * distance_m / SPEED_OF_SOUND) / distance_m * to_taps
            rays: Complex = np.asarray(fft.rfft(path, size)[: len(hz)] - direct, dtype=np.complex128)
            waves = modes.response(source, microphone, size / rate, len(hz)) * to_taps - direct
            path += fft.irfft(_crossfade(waves, rays, share) - rays, size)[: len(path)]
    return Kernel(taps, start)


def _crossfade(first: Complex, second: Complex, share: Real) -> Complex:
    """Mix two reverberant spectra, with `share` of the first, so that their power is kept.

    A plain mix of unrelated spectra would dip by 3 dB half way. So it is divided by its expected RMS, which follows
    from their correlation where they overlap.
    """
    overlap = share * (1 - share)
    powers = math.sqrt(np.sum(overlap * np.abs(first) ** 2) * np.sum(overlap * np.abs(second) ** 2))
    correlation = max(np.sum(overlap * first * second.conj()).real / powers, 0) if powers else 1
    return np.asarray((share * first + (1 - share) * second) / np.sqrt(1 - 2 * overlap * (1 - correlation)))


def _sum_of_sinusoids(gains: Real, radians: Real, count: int) -> Complex:
    """Return the sum of gains exp(j radians n) for each n below `count`.

    With n = a + b, where a is a multiple of about sqrt(count), this is a matrix product of far fewer exponentials.
    """
    block = math.isqrt(count) + 1
    total = np.zeros((block, block), dtype=np.complex128)
    for first in range(0, len(gains), _MODES_PER_CHUNK):
        chunk = slice(first, first + _MODES_PER_CHUNK)
        within_block = 1j * np.outer(radians[chunk], np.arange(block))
        total += (gains[chunk] * np.exp(block * within_block.T)) @ np.exp(within_block)
    return total.ravel()[:count]
