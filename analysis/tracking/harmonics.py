"""The harmonics of a sweep's lower frequencies, read cycle by cycle in the recording.

The usual way, a window around each order's impulse response, blurs the spectrum. A loudspeaker's strong harmonics at
the sweep's first frequencies then hide the weaker ones above, up to a few hundred hertz for a sweep of one second. That
is just where a woofer's distortion is to be tested. Here the recording is resampled at equal steps of the sweep's
phase, which turns every order into a steady tone (computed order tracking), and a short spectrum is taken.

L is the time in which the sweep's frequency rises by a factor of e, so that each cycle adds 1 / L Hz.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core.arrays import Real
from ..dsp.bands import octave_grid
from .sweeps import RecordedSweep

_CYCLES = 4  # in a Hann window: the fewest that keep neighbouring orders apart
_STEPS = 128  # in a cycle. Averaging over a step takes under 0.1 dB from the ninth order
_SETTLING_CYCLES = 1  # after the fade-in, before the first window opens
_LAST_HZ = 2000.0  # higher up a microphone's response would count, for which the raw capture is not corrected
_LEAKAGE = 0.1  # of a neighbouring order, times the share by which one cycle raises the frequency (empirical)
_CLAP_S = 0.03  # the longest sound in the room that the diagnosis may find too weak to report
_POINTS_PER_OCTAVE = 24  # as in the table of harmonics
_TOP_PER_RATE = 0.25  # the steps' linear interpolation takes up to 1.8 dB from an order at this output frequency


class TrackedHarmonics(NamedTuple):
    """Orders 2 and up as amplitudes re the fundamental, of the shape (orders, frequencies). NaN is not measured.

    `lasting` is as much of `levels` as goes on for longer than a click or a clap does, and `floor` is the RMS of the
    steady noise and the neighbouring orders that they include.
    """

    frequencies_hz: Real
    levels: Real
    lasting: Real
    floor: Real


def tracked_harmonics(sweeps: Sequence[RecordedSweep], orders: int) -> TrackedHarmonics | None:
    """Measure the harmonics up to order `orders` at a sweep's lower frequencies, as the mean power of its repeats.

    An order counts all the power from half an order below it to half an order above. So the decay of a harmonic in a
    room is not lost, though its late part may be counted with the next lower order. None is returned for a sweep of too
    few cycles.
    """
    model = sweeps[0].model
    hz_per_cycle = 1 / model.time_constant_s
    low_hz, high_hz = model.steady_band_hz
    first_hz = low_hz + (_SETTLING_CYCLES + _CYCLES / 2) * hz_per_cycle
    last_hz = min(_LAST_HZ, high_hz - _CYCLES * hz_per_cycle, _TOP_PER_RATE * model.rate / 3)
    if len(hz := octave_grid(first_hz, last_hz, _POINTS_PER_OCTAVE)) < 2:
        return None
    step_hz = hz[:, None] + np.linspace(-0.5, 0.5, _CYCLES * _STEPS + 1) * _CYCLES * hz_per_cycle
    edges = model.octave_samples + model.time_constant_s * np.log(step_hz / model.f1_hz) * model.rate
    linear = np.mean([_order_powers(each.samples - each.nonlinear, edges).sum(axis=0) for each in sweeps], axis=0)
    powers = np.mean([_order_powers(each.nonlinear, edges) for each in sweeps], axis=0)
    numbers = np.arange(2, orders + 1)
    output_hz = np.outer(numbers, hz)
    noise = [each.noise_power_above(output_hz - hz / 2) - each.noise_power_above(output_hz + hz / 2) for each in sweeps]
    leakage = (_LEAKAGE * hz_per_cycle / hz) ** 2 * (powers[numbers - 1] + powers[numbers + 1])
    scale = np.where(output_hz < _TOP_PER_RATE * model.rate, 1 / linear.clip(1e-300), np.nan)
    levels = np.sqrt(powers[numbers] * scale)
    lasting = _lasting(levels, model.time_constant_s * np.log(hz), _CLAP_S + _CYCLES / hz)
    return TrackedHarmonics(hz, levels, lasting, np.sqrt((np.mean(noise, axis=0).clip(0) + leakage) * scale))


def _lasting(levels: Real, times_s: Real, spans_s: Real) -> Real:
    """Cut off every peak that is shorter than its span of time, and leave slopes as they are (an opening)."""
    lasting = np.zeros(levels.shape)
    for first, stop in enumerate(np.searchsorted(times_s, times_s + spans_s)):
        if stop < len(times_s):
            span = slice(first, stop + 1)
            lasting[:, span] = np.fmax(lasting[:, span], levels[:, span].min(axis=1, keepdims=True))
    return lasting


def _order_powers(samples: Real, edges: Real) -> Real:
    """Return the mean square of each order from 0, in windows whose steps lie between `edges`, as (orders, windows)."""
    integral = np.interp(edges + 0.5, np.arange(len(samples) + 1), np.r_[0, np.cumsum(samples)])
    steps = np.diff(integral) / np.diff(edges)
    window = np.hanning(steps.shape[-1] + 1)[:-1]
    power = 2 * np.abs(fft.rfft(steps * window)) ** 2 / (len(window) * (window @ window))
    by_order = np.pad(power, ((0, 0), (_CYCLES // 2, 0)))[:, : len(window) // 2].reshape(len(steps), -1, _CYCLES)
    return np.asarray(by_order.sum(axis=-1).T)
