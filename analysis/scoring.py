"""How far an estimate is from the truth."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from ..core import InputError, Signal
from ..core.arrays import Complex, Real, excerpt, magnitude_db, power_db, ramp
from ..core.fourier import fast_length
from ..core.model import require_below_nyquist
from ..core.signal import require_same_rate
from .arrivals import interpolated_peak
from .bands import in_bands
from .estimate import Band, Estimate
from .metrics import METRICS, OCTAVES_HZ, names_in

NO_TRUTH = "there is no truth"


@dataclass(frozen=True)
class Scores:
    """Every metric is in `values`, or in `absent` with the reason. With several channels it is the worst one's."""

    values: dict[str, float] = field(default_factory=dict)
    absent: dict[str, str] = field(default_factory=dict)

    def __or__(self, other: "Scores") -> "Scores":
        return Scores(self.values | other.values, self.absent | other.absent)


def score(estimate: Estimate, truth: Signal | None, *, band_hz: Band, tail_s: Band | None = None) -> Scores:
    """Score an estimate in a band, against a true impulse response if there is one.

    `tail_s` says from when to when after the peak the tail noise is read. By default the estimate's own choice holds.
    """
    check_band(band_hz, estimate.response.rate)
    values: dict[str, float] = {}
    reasons = {}
    if truth is None:
        reasons[True] = NO_TRUTH
    else:
        values |= _against_truth(estimate, truth, band_hz)
        reasons[True] = "no response was found" if values else "the truth is zero in the band"
    heard = heard_response(estimate)
    if heard and tail_s is not None:
        peak_s = estimate.delay_s
        if peak_s is None and 1 in estimate.silent_channels:
            peak_s = heard.start_s + interpolated_peak(heard.samples[0]) / heard.rate
        tail_s = None if peak_s is None else (peak_s + tail_s[0], peak_s + tail_s[1])
    else:
        tail_s = estimate.tail_s
    tails = _tail_noise(heard, tail_s, band_hz) if tail_s and heard else {}
    reasons[False] = "its octave lies outside the band" if tails else "the response has no tail to read there"
    values |= tails
    absent = {name: reasons[METRICS[name].needs_truth] for name in names_in("response") if name not in values}
    return Scores(values, absent)


def heard_response(estimate: Estimate) -> Signal | None:
    """The response without the channels that hold no answer."""
    response, silent = estimate.response, estimate.silent_channels
    if not silent:
        return response
    kept = [index for index in range(response.channels) if index + 1 not in silent]
    return Signal(response.samples[kept], response.rate, response.start_s) if kept else None


def check_band(band_hz: Band, rate: int) -> None:
    """Refuse a band that cannot be scored."""
    if not 0 < band_hz[0] < band_hz[1]:
        raise InputError(f"the band is {list(band_hz)} Hz; it must rise, and start above 0")
    require_below_nyquist("the top of the band", band_hz[1], rate, or_equal=True)


def common_spectra(response: Signal, truth: Signal) -> tuple[Real, Complex, Complex]:
    """Evenly spaced frequencies, at least as fine as either response resolves, and both spectra on one time axis."""
    require_same_rate(response=response, truth=truth)
    if response.channels != truth.channels:
        raise InputError(f"the response has {response.channels} channel(s), and the truth {truth.channels}")
    first = min(response.start_s, truth.start_s)
    last = max(signal.start_s + signal.duration_s for signal in (response, truth))
    size = fast_length(
        math.ceil(min(max(last - first, 1) * truth.rate, 4 * (response.length + truth.length + truth.rate)))
    )
    frequencies_hz = fft.rfftfreq(size, 1 / truth.rate)
    measured, exact = (
        fft.rfft(signal.samples, size) * np.exp(-2j * np.pi * frequencies_hz * signal.start_s)
        for signal in (response, truth)
    )
    return frequencies_hz, measured, exact


def best_delay_s(response: Signal, truth: Signal, band_hz: Band) -> float:
    """How much later than the truth a response lies, by the least complex error in the band. Polarity is ignored."""
    size = fast_length(2 * (response.length + truth.length) + truth.rate)
    omega = 2 * np.pi * fft.rfftfreq(size)
    cross = np.sum(fft.rfft(response.samples, size) * fft.rfft(truth.samples, size).conj(), axis=0)
    cross *= (omega >= 2 * np.pi * band_hz[0] / truth.rate) & (omega <= 2 * np.pi * band_hz[1] / truth.rate)
    shift = interpolated_peak(np.roll(fft.irfft(cross, size), size // 2)) - size // 2
    for _ in range(2):  # Newton's method on the correlation
        turned = cross * np.exp(1j * omega * shift)
        if curvature := np.sum(omega**2 * turned.real):
            shift -= float(np.clip(np.sum(omega * turned.imag) / curvature, -0.5, 0.5))
    return shift / truth.rate + response.start_s - truth.start_s


def _against_truth(estimate: Estimate, truth: Signal, band_hz: Band) -> dict[str, float]:
    frequencies_hz, measured, exact = common_spectra(estimate.response, truth)
    inside = (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    if not inside.any():
        raise InputError(f"the band {list(band_hz)} Hz is too narrow to score. Make it 1 Hz wide or more")
    # A channel that the stimulus does not reach has no response to be wrong about.
    energy = np.sum(np.abs(exact[:, inside]) ** 2, axis=-1)
    reached = energy > 1e-24 * energy.max()
    if not reached.any():
        return {}
    frequencies_hz, measured, exact = frequencies_hz[inside], measured[reached][:, inside], exact[reached][:, inside]

    def error_db(spectrum: Complex) -> float:
        return power_db(float(np.max(np.sum(np.abs(spectrum - exact) ** 2, axis=-1) / energy[reached])))

    turn = np.exp(2j * np.pi * frequencies_hz * best_delay_s(estimate.response, truth, band_hz))
    values = {
        "complex_error_db": error_db(measured),
        "aligned_error_db": min(error_db(measured * turn), error_db(measured)),
        "magnitude_error_db": float(np.abs(magnitude_db(measured) - magnitude_db(exact)).max()),
        "phase_error_deg": float(np.abs(np.angle(measured * exact.conj(), deg=True)).max()),
    }
    if estimate.delay_s is not None and reached[0]:
        values["delay_error_s"] = abs(_peak_s(estimate.response, band_hz) - _peak_s(truth, band_hz))
    return values


def _peak_s(response: Signal, band_hz: Band) -> float:
    """The time of the first channel's peak within a band, since a peak moves with the bandwidth."""
    margin = response.rate // 4
    size = fast_length(response.length + 2 * margin)
    frequencies_hz = fft.rfftfreq(size, 1 / response.rate)
    (low, high), edge = band_hz, min(band_hz[0], (band_hz[1] - band_hz[0]) / 4)
    gains = ramp((frequencies_hz - low) / edge) * ramp((high - frequencies_hz) / (0.1 * (high - low)))
    limited = fft.irfft(fft.rfft(excerpt(response.samples[0], -margin, size - margin)) * gains, size)
    return response.start_s + (interpolated_peak(limited) - margin) / response.rate


def _tail_noise(response: Signal, tail_s: Band, band_hz: Band) -> dict[str, float]:
    first, last = (round((time_s - response.start_s) * response.rate) for time_s in tail_s)
    if not 0 <= first < last <= response.length:
        return {}
    bands = {"": band_hz} | {
        f"{name}hz_": (centre / math.sqrt(2), centre * math.sqrt(2))
        for name, centre in OCTAVES_HZ.items()
        if band_hz[0] <= centre <= band_hz[1] and centre * math.sqrt(2) <= response.rate / 2
    }
    values = {}
    for name, samples in zip(bands, in_bands(response, bands.values()), strict=True):
        tail = (samples[:, first:last] / np.abs(samples).max(axis=-1, keepdims=True).clip(min=1e-300)) ** 2
        values[f"tail_rms_{name}db"] = power_db(float(tail.mean(axis=-1).max()))
        values[f"tail_peak_{name}db"] = power_db(float(tail.max()))
    return values
