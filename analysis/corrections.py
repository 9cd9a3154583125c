"""Taking what is known of the soundcard and the microphone out of an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import fft

from ..core import Curve, InputError, Signal
from ..core.arrays import Complex, Real, magnitude_db
from ..core.fourier import fast_length, frequency_response
from .deconvolution.reference import divided
from .deconvolution.windowing import times_of
from .estimate import Curves, Estimate, Masked, masked

T = TypeVar("T")
Gains = Callable[[Real], Complex]  # at any frequencies, for each channel

_GAINS = ("h1_gain_db", "h2_gain_db")
_LEVELS = ("signal_db", "noise_db", "distortion_db", "distortion_noise_db")
_UNEVEN_DB = 1.0


def correct(
    estimate: Estimate,
    *,
    skew_samples: float | Sequence[float] = 0.0,
    invert: bool = False,
    loopback: Estimate | None = None,
    microphone: Curve | Sequence[Curve] = (),
) -> Estimate:
    """The estimate without the recorder's own response.

    `skew_samples` is how late a channel is sampled, after the reference if there is one. `invert` says that the
    recorder inverts. `loopback` is the same card, measured in the same way with its output wired to its input.
    `microphone` is the microphone's response. Each may be given once, or for every channel.
    """
    channels, rate = estimate.response.channels, estimate.response.rate
    late_s = np.array(_each("skew_samples", np.ravel(skew_samples).tolist(), channels))[:, None] / rate
    if late_s.any() or invert:
        estimate = _without(estimate, lambda hz: (1 - 2 * invert) * np.exp(-2j * np.pi * hz * late_s), ())
    if loopback is not None:
        estimate = _over_loopback(estimate, loopback)
    if microphone:
        curves = _each("microphone", [microphone] if isinstance(microphone, Curve) else microphone, channels)
        estimate = _without(estimate, lambda hz: np.array([c.response(hz) for c in curves]), _GAINS + _LEVELS)
        estimate = replace(estimate, notes=(*estimate.notes, *_microphone_notes(estimate, curves)))
    return estimate


def limited(estimate: Estimate, top_hz: float) -> Estimate:
    """The estimate of a recording that holds nothing true above `top_hz`."""
    band_hz, harmonics, curves = estimate.band_hz, estimate.harmonics, estimate.curves
    if harmonics:
        above = np.outer(np.arange(1, harmonics.values.shape[1] + 1), harmonics.frequencies_hz) > top_hz
        values, floor = (
            masked(each.filled(0), np.ma.getmaskarray(each) | above) for each in (harmonics.values, harmonics.floor)
        )
        harmonics = replace(harmonics, values=values, floor=floor)
    if curves:
        above = curves.frequencies_hz > top_hz / 2 ** (1 / 6)
        columns = {
            name: masked(each.filled(0), np.ma.getmaskarray(each) | above) for name, each in curves.columns.items()
        }
        curves = Curves(curves.frequencies_hz, columns)
    band_hz = (band_hz[0], min(band_hz[1], top_hz)) if band_hz and band_hz[0] < top_hz else None
    return replace(estimate, band_hz=band_hz, harmonics=harmonics, curves=curves)


def _each(name: str, values: Sequence[T], channels: int) -> list[T]:
    if len(values) not in (1, channels):
        raise InputError(f"{name} has {len(values)} entries, and must have 1 or one for each of {channels} channel(s)")
    return list(values) * (channels // len(values))


def _over_loopback(estimate: Estimate, loopback: Estimate) -> Estimate:
    if loopback.referenced != estimate.referenced:
        one, other = ("loopback", "measurement") if loopback.referenced else ("measurement", "loopback")
        raise InputError(f"the {one} was taken against a reference channel, and the {other} was not. Take both alike")
    if loopback.band_hz is None or loopback.silent_channels:
        raise InputError("the loopback has a channel with no valid response. Measure it again")
    relative = replace(divided(estimate, loopback.response, loopback.band_hz, drive=False), referenced=True)
    if not estimate.referenced:
        note = "The loopback's latency is taken off the delay. That holds only for a card whose latency never changes."
        relative = replace(relative, notes=(*relative.notes, note))
    return replace(
        relative, curves=_curves(estimate.curves, lambda hz: frequency_response(loopback.response, hz), _GAINS)
    )


def _without(estimate: Estimate, gains: Gains, columns: Sequence[str]) -> Estimate:
    """The estimate without a filter that came after the device, and so acts on order n at n times the frequency."""
    response, harmonics = _filtered(estimate.response, gains), estimate.harmonics
    if harmonics:
        orders = np.arange(1, harmonics.values.shape[1] + 1)
        at = gains(np.outer(orders, harmonics.frequencies_hz).ravel()).reshape(harmonics.values.shape)
        harmonics = replace(harmonics, values=_over(harmonics.values, at), floor=_over(harmonics.floor, np.abs(at)))
    if estimate.band_hz and estimate.delay_s is not None:
        delay_s, onset_s = times_of(response, estimate.band_hz)
        estimate = replace(estimate, delay_s=delay_s, onset_s=onset_s)
    return replace(
        estimate,
        response=response,
        mls_response=estimate.mls_response and _filtered(estimate.mls_response, gains),
        harmonics=harmonics,
        curves=_curves(estimate.curves, gains, columns),
    )


def _filtered(signal: Signal, gains: Gains) -> Signal:
    size = fast_length(2 * signal.length)
    spectrum = fft.rfft(signal.samples, size) / gains(fft.rfftfreq(size, 1 / signal.rate))
    return Signal(fft.irfft(spectrum, size)[:, : signal.length], signal.rate, signal.start_s)


def _over(values: Masked, divisor: Real | Complex) -> Masked:
    return masked(values.filled(0) / divisor, np.ma.getmaskarray(values))


def _curves(curves: Curves | None, gains: Gains, columns: Sequence[str]) -> Curves | None:
    if curves is None:
        return None
    levels_db = magnitude_db(gains(curves.frequencies_hz))
    changed = {name: values - levels_db for name, values in curves.columns.items() if name in columns}
    return Curves(curves.frequencies_hz, {**curves.columns, **changed})


def _microphone_notes(estimate: Estimate, curves: Sequence[Curve]) -> list[str]:
    low, high = max(c.frequencies_hz[0] for c in curves), min(c.frequencies_hz[-1] for c in curves)
    notes = []
    if estimate.band_hz and (estimate.band_hz[0] < low / 1.01 or estimate.band_hz[1] > high * 1.01):
        notes.append(f"The microphone's curve covers {low:g} to {high:g} Hz. Beyond that its last value is used.")
    ratios = estimate.curves and "thd_n_db" in estimate.curves.columns
    if ratios and any(np.ptp(curve.levels_db) > _UNEVEN_DB for curve in curves):
        notes.append("THD+N and intermodulation are as recorded, with no correction for the microphone.")
    return notes
