"""The table of harmonics that an exponential sweep gives, with the floor beneath each order."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Capture, Finding
from ...core.arrays import Band, Complex, Real, excerpt, power_db
from ...core.fourier import frequency_response
from ..dsp.bands import octave_grid
from ..dsp.noise import ROUNDING, widened
from ..estimate import SIGNIFICANT, Estimate, Harmonics
from .separation import SMEAR, Answer, Decay, Ends, Noise, Run, Separator, window
from .sweep_model import Glide

_PER_OCTAVE = 24
_RIPPLE = 1.2  # times the lowest valid frequency, from where the fundamental is as exact as the harmonics
_EXACT = 0.001  # of an order may be leakage from the start of the sweep: 0.01 dB, or 0.06 degrees
_DROWNED = 0.001  # of the noise's power: leakage below that does no harm
_TRACE = 1e-4  # of the largest gain
_OVERLAP = 0.1  # of an order's energy may lie beyond its window, which costs 0.5 dB


def with_harmonics(estimate: Estimate, capture: Capture, run: Run, orders: int, *, divide: bool = False) -> Estimate:
    """The estimate with its harmonics, and a finding if the sweep is too short to keep them apart."""
    if orders < 2 or estimate.band_hz is None:
        return estimate
    glide, heard = run.glide, [n for n in range(estimate.response.channels) if n + 1 not in estimate.silent_channels]
    answer_in = partial(Answer, capture, run, estimate)  # made when needed: each is twice as large as its channel
    if not len(frequencies_hz := _frequencies_hz(glide, estimate.band_hz, map(answer_in, heard))):
        return replace(estimate, notes=(*estimate.notes, "The sweep is too short to tell its harmonics apart."))
    sweep = excerpt(capture.played.samples[0], glide.start, glide.start + glide.length)
    reader = _Reader(glide, sweep, orders, frequencies_hz, divide)
    values = np.zeros((estimate.response.channels, orders, len(frequencies_hz)), dtype=np.complex128)
    floor, findings = np.full(values.shape, np.inf), []
    for number in heard:
        values[number], floor[number], overlaps = reader.read(answer_in(number), estimate.band_hz)
        findings += _too_short(overlaps, number, glide)
    harmonics = Harmonics.above(frequencies_hz, values, floor, level_db=power_db(glide.amplitude**2))
    return replace(estimate, harmonics=harmonics, findings=(*estimate.findings, *findings[:1]))


def _frequencies_hz(glide: Glide, band_hz: Band, answers: Iterable[Answer]) -> Real:
    """Clear of the sweep's ends. A recording that is cut within the sweep has a click there, so it is avoided too."""
    smear_hz, scale = SMEAR / glide.constant_s, glide.constant_s * glide.rate
    low = max(glide.steady_hz[0] + smear_hz / 3, smear_hz, _RIPPLE * band_hz[0])
    high = min(glide.clear_hz - smear_hz / 2, band_hz[1])
    for first, stop in (answer.recorded for answer in answers):
        if first > 4:
            low = max(low, 1.25 * glide.f1_hz * math.exp(first / scale) + 4 * smear_hz)
        if stop < glide.length - 4:
            high = min(high, glide.f1_hz * math.exp(stop / scale) / 2 - smear_hz)
    return octave_grid(low, high, _PER_OCTAVE)


class _Reader:
    """The table's rows for one channel after another."""

    def __init__(self, glide: Glide, sweep: Real, orders: int, frequencies_hz: Real, divide: bool) -> None:
        self._glide, self._orders = glide, range(2, orders + 1)
        self._at_hz = {n: n * frequencies_hz for n in range(1, orders + 1)}
        # One more order is cut, for what its decay spills into the last.
        self._separate = Separator(glide, orders + 1, sweep if divide else None)
        self._ends = Ends(glide, sweep, self._separate, orders)

    def read(self, answer: Answer, band_hz: Band) -> tuple[Complex, Real, dict[int, float]]:
        """Every order and its floor, and the share of each harmonic that came too late for its window."""
        glide, noise = self._glide, Noise(answer, self._glide)
        decay = Decay(answer, glide, noise, band_hz)
        cut, leakage = self._ends.soften(answer, decay)
        values = np.tile(frequency_response(answer.linear, self._at_hz[1]), (len(self._at_hz), 1))
        floor, spoiled, overlaps = np.zeros(values.shape), np.zeros(values.shape, dtype=bool), {}
        cut_short = np.zeros(values.shape[1])  # the power of the strongest order that outlasts its window
        floor[0] = np.sqrt(noise.power(np.ones(answer.linear.length), self._at_hz[1]))
        for n in self._orders:
            at_hz = self._at_hz[n]
            own, lost, inside = cut.spectrum(n, at_hz), decay.lost(n, at_hz), at_hz < self._separate.top_hz(n)
            steady = noise.power(window(glide, n)[1], at_hz) + (ROUNDING * np.abs(values[0]).max()) ** 2
            click, wire = leakage(n, at_hz)
            spill = widened(np.abs(cut.spectrum(n + 1, at_hz))) ** 2 * decay.lost(n + 1, at_hz)
            heard = inside & (np.abs(own) ** 2 > SIGNIFICANT * (steady + click + wire))
            # A linear device leaves a trace here too, far below anything that could be a harmonic worth a warning.
            real = heard & (np.abs(own) > _TRACE * np.abs(values[0]).max())
            overlaps[n] = float(np.median(lost[real])) if real.sum() >= _PER_OCTAVE / 2 else 0.0
            spoiled[n - 1] = heard & (click > np.maximum(_DROWNED * steady, (_EXACT * np.abs(own)) ** 2))
            cut_short = np.maximum(cut_short, np.abs(own) ** 2 * (heard & (lost >= 3 * _OVERLAP)))
            values[n - 1] = own * np.exp(-2j * np.pi * at_hz * answer.onset_s)
            floor[n - 1] = np.where(inside & (lost < 3 * _OVERLAP), np.sqrt(steady + click + wire + spill), np.inf)
        # Where the stronger harmonics are left out, a THD of the rest would mislead.
        power = np.abs(values[1:]) ** 2 * (np.abs(values[1:]) ** 2 > SIGNIFICANT * floor[1:] ** 2)
        spoiled[1:] |= np.sum(power * spoiled[1:], axis=0) > _OVERLAP * power.sum(axis=0)
        spoiled[1:] |= (cut_short > power.sum(axis=0)) & power.any(axis=0)
        return values, np.where(spoiled, np.inf, floor), overlaps


def _too_short(overlaps: dict[int, float], channel: int, glide: Glide) -> list[Finding]:
    order = next((order for order, share in overlaps.items() if share > _OVERLAP), None)
    if order is None:
        return []
    message = (
        f"the sweep is too short to keep the harmonics apart: in channel {channel + 1}, order {order} has "
        f"{glide.constant_s * math.log(order / (order - 1)) * 1e3:.0f} ms before order {order - 1} arrives, and "
        f"{min(overlaps[order], 1):.0%} of its energy comes too late. It reads low, or is left out. Use a longer sweep"
    )
    return [Finding("time_aliasing", message)]
