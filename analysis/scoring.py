"""Scores of what is derived from a response: its harmonics and its room parameters.

How far an estimate is from the truth.

The metrics, declared before any run. For each of them, lower is better.
"""

import math
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Literal

import numpy as np
from scipy import fft

from ..core import InputError, Signal
from ..core.arrays import Band, Complex, Real, excerpt, magnitude_db, power_db, ramp
from ..core.fourier import fast_length
from ..core.model import require_below_nyquist
from ..core.signal import require_same_rate
from .dsp.bands import in_bands
from .dsp.peaks import interpolated_peak
from .estimate import Estimate, Harmonics
from .room import RoomParameters

Group = Literal["response", "harmonics", "room", "gated", "drift", "repeatability", "agreement"]

_FLOORS = {"dB": 0.02, "°": 0.2, "s": 2e-7, "%": 0.5, "ppm": 0.01}

ORDERS = range(2, 10)
OCTAVES_HZ = {63: 62.5, **{centre: float(centre) for centre in (125, 250, 500, 1000, 2000, 4000, 8000, 16000)}}


@dataclass(frozen=True)
class Metric:
    """What a score means.

    A `ratio` is an error as a level, of which 20 dB less is a tenth, and not an error of a level. An `extreme` is the
    largest of many values.
    """

    label: str
    unit: str
    meaning: str
    _: KW_ONLY
    needs_truth: bool = True
    group: Group = "response"
    ratio: bool = False
    extreme: bool = False

    @property
    def floor(self) -> float:
        """The least change that matters."""
        return 0.5 if self.ratio else _FLOORS[self.unit]


_ratio = partial(Metric, ratio=True)
_largest = partial(Metric, extreme=True)
_noise = partial(Metric, ratio=True, needs_truth=False)

METRICS = {
    "complex_error_db": _ratio(
        "Complex error", "dB", "The difference from the truth in level and phase: -20 dB is 10 %, and -40 dB is 1 %."
    ),
    "aligned_error_db": _ratio("Aligned error", "dB", "The complex error after one delay is fitted. Gain is not."),
    "magnitude_error_db": _largest("Worst magnitude error", "dB", "The largest at any frequency in the band."),
    "phase_error_deg": _largest("Worst phase error", "°", "The largest at any frequency in the band."),
    "delay_error_s": Metric("Delay error", "s", "How far the peak lies from the truth's peak in the same band."),
    "tail_rms_db": _noise("Tail RMS", "dB", "The noise after the response has died away, re its peak."),
    "tail_peak_db": _noise("Tail peak", "dB", "The largest spike in that tail, re the response's peak.", extreme=True),
    **{
        f"tail_{kind.lower()}_{centre}hz_db": _noise(
            f"Tail {kind} {centre} Hz",
            "dB",
            f"The tail's {kind} in the {centre} Hz octave, re its own peak.",
            extreme=extreme,
        )
        for kind, extreme in (("RMS", False), ("peak", True))
        for centre in OCTAVES_HZ
    },
    "drift_error_ppm": Metric("Drift error", "ppm", "How far the estimated drift lies from the truth.", group="drift"),
    "repeatability_db": _noise(
        "Repeatability", "dB", "The aligned error between two captures in a row.", group="repeatability"
    ),
    "agreement_db": _noise(
        "Agreement", "dB", "The aligned error against the scenario's first other method.", group="agreement"
    ),
    "thd_db": _noise(
        "Highest THD or its floor",
        "dB",
        "In the band. An order that is lost in noise counts at its floor.",
        group="harmonics",
        extreme=True,
    ),
    "thd_error_db": _largest(
        "Worst THD error", "dB", "The largest error of the THD that is reported.", group="harmonics"
    ),
    **{
        f"h{n}_error_db": _ratio(
            f"H{n} complex error",
            "dB",
            f"The complex error of order {n}. Where it was missed it counts as 0.",
            group="harmonics",
        )
        for n in ORDERS
    },
    **{
        f"h{n}_{name}": _largest(
            f"H{n} worst {label} error",
            unit,
            f"The largest error of {what} where order {n} is reported.",
            group="harmonics",
        )
        for name, label, unit, what in (
            ("magnitude_error_db", "magnitude", "dB", "level"),
            ("phase_error_deg", "phase", "°", "phase"),
        )
        for n in ORDERS
    },
    **{
        f"{name.lower()}_error_{key}": _largest(
            f"{name} error", unit, f"The largest error of {name} in any octave within the band.", group="room"
        )
        for names, key, unit in ((("EDT", "T20", "T30"), "percent", "%"), (("C50", "C80"), "db", "dB"))
        for name in names
    },
    "gated_error_db": _ratio(
        "Gated error", "dB", "The complex error after the same gate on both, where that is valid.", group="gated"
    ),
}


def names_in(group: Group) -> list[str]:
    """The metrics that are found together."""
    return [name for name, metric in METRICS.items() if metric.group == group]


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


def unscored(group: Group, reason: str, *, has_truth: bool, values: dict[str, float] | None = None) -> Scores:
    """These values, and the reason for every other metric of their group."""
    missing = [name for name in names_in(group) if name not in (values or {})]
    return Scores(values or {}, {n: reason if has_truth or not METRICS[n].needs_truth else NO_TRUTH for n in missing})


def score_harmonics(measured: Harmonics, exact: Complex | None, band_hz: Band) -> Scores:
    """`exact` is the truth at the same orders and frequencies. The band is that of the excitation.

    A true harmonic that lies under the floor counts at the floor, and has no phase: it may be zero.
    """
    inside = (measured.frequencies_hz >= band_hz[0]) & (measured.frequencies_hz <= band_hz[1])
    found, reported = measured.values.filled(0), ~np.ma.getmaskarray(measured.values) & inside
    read = ~np.ma.getmaskarray(measured.floor) & reported[:, :1]
    values, phantoms = {}, {}
    if read[:, 1:].any():
        power = np.where(reported, np.abs(found), measured.floor.filled(0)) ** 2 * read
        values["thd_db"] = power_db(float(np.max(power[:, 1:].sum(axis=1) / power[:, 0].clip(1e-300))))
    if exact is not None:
        floor = measured.floor.filled(0)
        for n in (n for n in ORDERS if n <= found.shape[1] and reported[:, n - 1].any()):
            ours, true, least, where = found[:, n - 1], exact[:, n - 1], floor[:, n - 1], reported[:, n - 1]
            size = np.maximum(np.abs(true), least * where)
            missed, whole = (np.sum(np.abs(part) ** 2 * read[:, n - 1], axis=-1) for part in (ours - true, size))
            values[f"h{n}_error_db"] = power_db(float(np.max((missed / whole.clip(1e-40))[where.any(axis=-1)])))
            values[f"h{n}_magnitude_error_db"] = float(np.abs(magnitude_db(ours) - magnitude_db(size))[where].max())
            if (real := where & (np.abs(true) >= least)).any():
                values[f"h{n}_phase_error_deg"] = float(np.abs(np.angle(ours * true.conj(), deg=True))[real].max())
            else:
                phantoms[f"h{n}_phase_error_deg"] = "the true order lies under the floor wherever it is reported"
        thd = measured.thd
        if (where := ~np.ma.getmaskarray(thd) & inside).any():
            sizes = np.maximum(np.abs(exact), floor * reported)
            true = np.linalg.norm(sizes[:, 1:] * read[:, 1:], axis=1) / sizes[:, 0].clip(1e-300)
            values["thd_error_db"] = float(np.abs(magnitude_db(thd.filled(0)) - magnitude_db(true))[where].max())
    scores = unscored("harmonics", "it stands clear of the noise nowhere", has_truth=exact is not None, values=values)
    return scores | Scores(absent=phantoms)


def score_room(measured: RoomParameters, exact: RoomParameters, band_hz: Band) -> Scores:
    """Octaves for which the truth has no value are left out. One that only the measurement lacks leaves no score."""
    centres_hz, scores = np.array(exact.bands_hz), Scores()
    inside = (centres_hz / math.sqrt(2) >= 0.98 * band_hz[0]) & (centres_hz * math.sqrt(2) <= 1.02 * band_hz[1])
    for metric in names_in("room"):
        relative = METRICS[metric].unit == "%"
        name = metric.partition("_")[0] + ("_s" if relative else "_db")
        ours, true = measured.values[name], exact.values[name]
        wanted = ~np.ma.getmaskarray(true) & inside
        if not wanted.any():
            scores.absent[metric] = "the truth has none in the band"
        elif len(lost := np.argwhere(wanted & np.ma.getmaskarray(ours))):
            channel, band = lost[0]
            scores.absent[metric] = f"at {centres_hz[band]:g} Hz {measured.reasons[name, channel, band]}"
        else:
            errors = np.abs(ours.data[wanted] - true.data[wanted]) * (100 / true.data[wanted] if relative else 1)
            scores.values[metric] = float(errors.max())
    return scores
