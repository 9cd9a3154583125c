"""Take the known response of the soundcard and the microphone out of an estimate.

An `Estimate` is the result of a measurement: an impulse response, harmonics, and `curves`, which are tables against
frequency such as noise and coherence. A single `Curve` is another thing: a microphone's calibration.

Each correction divides by a filter that came after the device under test. So it applies to the impulse response, to
harmonic n at n times the excitation frequency, and to those tables that are gains or levels. `band_limit` marks as
invalid what lies above the bandwidth of a recording.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import fft

from ..core import Curve, InputError, Signal
from ..core.arguments import checks_signals
from ..core.arrays import Complex, Real, magnitude_db
from ..core.curves import require_response
from ..core.errors import errors_in
from ..core.fourier import fast_length, frequency_response
from .deconvolution.reference import divide_estimate
from .deconvolution.windowing import peak_and_onset_s
from .estimate import Curves, Estimate, Harmonics, mask_also, mask_harmonics

T = TypeVar("T")
TransferFunction = Callable[[Real], Complex]  # from frequencies in Hz to gains of the shape (channels, frequencies)

_GAIN_COLUMNS = ("h1_gain_db", "h2_gain_db")  # the curves that are ratios of output to input
_LEVEL_COLUMNS = ("signal_db", "noise_db", "distortion_db", "distortion_noise_db")  # those that are recorded levels
_FLAT_MICROPHONE_DB = 1.0  # a microphone flatter than this changes THD+N too little to deserve a note
_COVERAGE_RATIO = 1.01  # a band may exceed a microphone's curve by 1 % without a note, since files round frequencies


@checks_signals
def correct(
    estimate: Estimate,
    *,
    skew_samples: float | Sequence[float] = 0.0,
    invert: bool = False,
    loopback: Estimate | None = None,
    microphone: Curve | Sequence[Curve] = (),
) -> Estimate:
    """Remove the recorder's own response from an estimate.

    Parameters
    ----------
    estimate : Estimate
        The measurement to correct.
    skew_samples : float or sequence of float
        How late a channel is sampled, after the reference if there is one. Give one value, or one for each channel.
    invert : bool
        Whether the recorder inverts the polarity.
    loopback : Estimate, optional
        The same soundcard, measured in the same way with its output wired to its input.
    microphone : Curve or sequence of Curve
        The microphone's response. Give one curve, or one for each channel.

    Returns
    -------
    Estimate
        With its response, delay, onset, harmonics and curves corrected. Its notes say what was left uncorrected.

    Raises
    ------
    InputError
        If a sequence has the wrong length, the loopback has no valid response, or only one of the loopback and the
        measurement was taken against a reference channel.
    """
    channels = estimate.response.channels
    skews = _per_channel("skew_samples", np.ravel(skew_samples).tolist(), channels)
    skew_s = np.array(skews)[:, None] / estimate.response.rate
    if skew_s.any() or invert:
        estimate = _remove_filter(estimate, lambda hz: (-1 if invert else 1) * np.exp(-2j * np.pi * hz * skew_s), ())
    if loopback is not None:
        estimate = _remove_loopback(estimate, loopback)
    if microphone:
        curves = _per_channel("microphone", [microphone] if isinstance(microphone, Curve) else microphone, channels)
        with errors_in("microphone"):
            curves = [require_response(curve, "a microphone's calibration") for curve in curves]
        columns = _GAIN_COLUMNS + _LEVEL_COLUMNS
        estimate = _remove_filter(estimate, lambda hz: np.array([curve.response(hz) for curve in curves]), columns)
        estimate = replace(estimate, notes=(*estimate.notes, *_microphone_notes(estimate, curves)))
    return estimate


def band_limit(estimate: Estimate, top_hz: float) -> Estimate:
    """Return the estimate of a recording that holds no valid signal above `top_hz`, such as one that was resampled.

    The valid band ends there. Harmonics above it are masked, and so is each point of the curves whose third octave
    reaches above it.
    """
    if harmonics := estimate.harmonics:
        harmonics = mask_harmonics(harmonics, _output_frequencies_hz(harmonics) > top_hz)
    if curves := estimate.curves:
        above = curves.frequencies_hz > top_hz / 2 ** (1 / 6)
        curves = replace(curves, columns={name: mask_also(column, above) for name, column in curves.columns.items()})
    band_hz = estimate.band_hz
    band_hz = (band_hz[0], min(band_hz[1], top_hz)) if band_hz and band_hz[0] < top_hz else None
    return replace(estimate, band_hz=band_hz, harmonics=harmonics, curves=curves)


def _per_channel(name: str, values: Sequence[T], channels: int) -> list[T]:
    if len(values) not in (1, channels):
        raise InputError(f"{name} has {len(values)} entries, and must have 1 or one for each of {channels} channel(s)")
    return list(values) * (channels // len(values))


def _remove_loopback(estimate: Estimate, loopback: Estimate) -> Estimate:
    """Divide an estimate by a stored loopback, which takes out both converters and their latency."""
    if loopback.referenced != estimate.referenced:
        one, other = ("loopback", "measurement") if loopback.referenced else ("measurement", "loopback")
        raise InputError(f"the {one} was taken against a reference channel, and the {other} was not. Take both alike")
    if loopback.band_hz is None or loopback.silent_channels:
        raise InputError("the loopback has a channel with no valid response. Measure it again")
    relative = divide_estimate(estimate, loopback.response, loopback.band_hz, before_device=False)
    if not estimate.referenced:
        note = "The loopback's latency is taken off the delay. That holds only for a card whose latency never changes."
        relative = replace(relative, notes=(*relative.notes, note))
    curves = _divide_curves(estimate.curves, lambda hz: frequency_response(loopback.response, hz), _GAIN_COLUMNS)
    return replace(relative, referenced=True, curves=curves)


def _remove_filter(estimate: Estimate, transfer: TransferFunction, columns: Sequence[str]) -> Estimate:
    """Divide an estimate by a filter that came after the device. Of the curves, only the named `columns` change."""
    response = _divide_response(estimate.response, transfer)
    if harmonics := estimate.harmonics:
        gains = transfer(_output_frequencies_hz(harmonics).ravel()).reshape(harmonics.values.shape)
        harmonics = replace(harmonics, values=harmonics.values / gains, floor=harmonics.floor / np.abs(gains))
    if estimate.band_hz and estimate.delay_s is not None:
        delay_s, onset_s = peak_and_onset_s(response, estimate.band_hz, estimate.silent_channels)
        estimate = replace(estimate, delay_s=delay_s, onset_s=onset_s)
    repeats = tuple(_divide_response(repeat, transfer) for repeat in estimate.repeat_responses)
    estimate = replace(estimate, repeat_responses=repeats)
    mls_response = estimate.mls_response and _divide_response(estimate.mls_response, transfer)
    curves = _divide_curves(estimate.curves, transfer, columns)
    return replace(estimate, response=response, mls_response=mls_response, harmonics=harmonics, curves=curves)


def _output_frequencies_hz(harmonics: Harmonics) -> Real:
    """Return n f for each order n and excitation frequency f, with the shape (orders, frequencies)."""
    return np.outer(np.arange(1, harmonics.values.shape[1] + 1), harmonics.frequencies_hz)


def _divide_response(response: Signal, transfer: TransferFunction) -> Signal:
    """Return an impulse response through the inverse of a filter, cut to its own length."""
    size = fast_length(2 * response.length)
    spectrum = fft.rfft(response.samples, size) / transfer(fft.rfftfreq(size, 1 / response.rate))
    return Signal(fft.irfft(spectrum, size)[:, : response.length], response.rate, response.start_s)


def _divide_curves(curves: Curves | None, transfer: TransferFunction, columns: Sequence[str]) -> Curves | None:
    """Return the curves with the filter's gain in dB subtracted from the named `columns`."""
    if curves is None:
        return None
    gains_db = magnitude_db(transfer(curves.frequencies_hz))
    corrected = {name: column - gains_db if name in columns else column for name, column in curves.columns.items()}
    return Curves(curves.frequencies_hz, corrected)


def _microphone_notes(estimate: Estimate, curves: Sequence[Curve]) -> list[str]:
    """Return notes on what the microphones' curves do not correct."""
    low = max(curve.frequencies_hz[0] for curve in curves)
    high = min(curve.frequencies_hz[-1] for curve in curves)
    notes = []
    band_hz = estimate.band_hz
    if band_hz and (band_hz[0] < low / _COVERAGE_RATIO or band_hz[1] > high * _COVERAGE_RATIO):
        notes.append(f"The microphone's curve covers {low:g} to {high:g} Hz. Beyond that its last value is used.")
    has_thd_n = estimate.curves and "thd_n_db" in estimate.curves.columns
    if has_thd_n and any(np.ptp(curve.levels_db) > _FLAT_MICROPHONE_DB for curve in curves):
        notes.append("THD+N and intermodulation are as recorded, with no correction for the microphone.")
    return notes
