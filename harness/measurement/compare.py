"""Scoring another program's impulse response against a rig's truth.

Two curves, and their difference.

A response or a curve, from a result folder or from a file.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from ...analysis import Estimate, Scores, score
from ...analysis.deconvolution.aperiodic import sounding
from ...analysis.deconvolution.windowing import arrival_in, times_of
from ...analysis.scoring import best_delay_s, check_band
from ...core import Curve, Finding, InputError, Signal, read_curve, read_response
from ...core.arrays import Band, Real, magnitude_db, power_db
from ...core.audio import is_response
from ...core.curves import write_curve
from ...core.fourier import fast_length, frequency_response
from ...core.model import Model
from ...core.signal import require_same_rate
from ...sim import Rig, VirtualDevice
from ..results.folder import ResultFolder, measurement_in, member, stored_estimate
from ..results.schema import Comparison
from ..results.stimulus_file import Played, read_stimulus
from .pipeline import linear_truth, scoring_band, truth_meaning
from .save import curve_name, fine_frequencies


def estimate_from(path: Path) -> Estimate:
    """A file says nothing of its valid band, so that is taken as all that it can hold."""
    if path.is_dir():
        return stored_estimate(path, measurement_in(path))
    response = read_response(path)
    band_hz = min(max(1 / response.duration_s, 10), response.rate / 8), 0.49 * response.rate
    silent = tuple(number for number, row in enumerate(response.samples, 1) if not row.any())
    return Estimate(
        response,
        band_hz=band_hz,
        delay_s=None if 1 in silent else times_of(response, band_hz)[0],
        silent_channels=silent,
    )


def curve_from(path: Path, channel: int) -> Curve:
    """A curve file as it is, or one channel of a response with its delay removed."""
    if path.is_dir():
        if (name := curve_name("response", channel)) not in measurement_in(path).files:
            raise InputError(f"{path} has no curve for channel {channel}")
        return read_curve(member(path, name))
    if not is_response(path):
        return read_curve(path)
    estimate = estimate_from(path)
    if channel > estimate.response.channels or channel in estimate.silent_channels or not estimate.band_hz:
        raise InputError(f"{path} has no response in channel {channel}")
    at_hz, delay_s = fine_frequencies(*estimate.band_hz), estimate.delay_s or 0
    gains = frequency_response(estimate.response, at_hz, delay_s=delay_s)[channel - 1]
    header = (f"delay_s = {delay_s:.9f} is removed from the phase",)
    return Curve(at_hz, magnitude_db(gains), np.angle(gains, deg=True), header=header)


CURVES = ("first", "second", "difference")


def store_comparison(
    folder: ResultFolder,
    paths: Sequence[Path],
    channel: int,
    band_hz: tuple[float, float] | None,
    smoothing: float | None,
) -> Comparison:
    """The second less the first, at the sparser one's frequencies within the band that both cover."""
    curves = [curve_from(path, channel) for path in paths]
    low = max(*(curve.frequencies_hz[0] for curve in curves), band_hz[0] if band_hz else 0)
    high = min(*(curve.frequencies_hz[-1] for curve in curves), band_hz[1] if band_hz else np.inf)
    at_hz = min((hz[(hz >= low) & (hz <= high)] for hz in (curve.frequencies_hz for curve in curves)), key=len)
    if len(at_hz) < 2:
        covers = " and ".join(f"{curve.frequencies_hz[0]:g} to {curve.frequencies_hz[-1]:g} Hz" for curve in curves)
        raise InputError(f"the curves cover {covers}, and have too little in common{' in --band' * bool(band_hz)}")
    first, second = (_resampled(curve, at_hz, smoothing) for curve in curves)
    change_db, turns = second.levels_db - first.levels_db, None
    if first.phases_deg is not None and second.phases_deg is not None:
        turns = (second.phases_deg - first.phases_deg + 180) % 360 - 180
    for name, curve in zip(
        CURVES, (first, second, Curve(at_hz, change_db, turns, header=("The second less the first",))), strict=True
    ):
        write_curve(folder.file(f"{name}.frd"), curve)
    worst, weights = int(np.abs(change_db).argmax()), np.gradient(np.log(at_hz))
    findings = [
        Finding(f.code, f"{path}: {f.message}")
        for path in paths
        if path.is_dir()
        for f in measurement_in(path).findings
    ]
    return Comparison(
        sources=(str(paths[0]), str(paths[1])),
        channel=channel,
        band_hz=(float(at_hz[0]), float(at_hz[-1])),
        smoothing=smoothing,
        largest_db=float(change_db[worst]),
        largest_at_hz=float(at_hz[worst]),
        mean_db=float(np.average(change_db, weights=weights)),
        rms_db=float(np.sqrt(np.average(change_db**2, weights=weights))),
        findings=tuple(findings),
    )


def _resampled(curve: Curve, at_hz: Real, smoothing: float | None) -> Curve:
    """Smoothing takes the mean power over log frequency, and drops the phase."""
    if smoothing is None:
        gains = curve.response(at_hz)
        phases = None if curve.phases_deg is None else np.angle(gains, deg=True)
        return replace(curve, frequencies_hz=at_hz, levels_db=magnitude_db(gains), phases_deg=phases)
    octaves, power = np.log2(curve.frequencies_hz), 10 ** (curve.levels_db / 10)
    levels_db = []
    for centre in np.log2(at_hz):
        ends = np.clip([centre - 0.5 / smoothing, centre + 0.5 / smoothing], octaves[0], octaves[-1])
        inside = slice(*np.searchsorted(octaves, ends))
        outer = np.interp(ends, octaves, power)
        area = np.trapezoid(np.r_[outer[0], power[inside], outer[1]], np.r_[ends[0], octaves[inside], ends[1]])
        levels_db.append(10 * np.log10(area / (ends[1] - ends[0])))
    return Curve(at_hz, np.array(levels_db), header=(*curve.header, f"Smoothed over 1/{smoothing:g} octave"))


_ON_THE_TIME_AXIS = ("complex_error_db", "delay_error_s")


class Scored(Model):
    """The outcome of `score`. With `aligned`, `ir_start_s` was fitted."""

    rig: str
    seed: int
    meaning: str
    band_hz: Band
    aligned: bool
    ir_start_s: float
    values: dict[str, float]
    absent: dict[str, str]
    notes: tuple[str, ...]


def score_response(
    response: Signal,
    rig: Rig,
    *,
    stimulus: Path | None,
    seed: int,
    start_s: float | None,
    band_hz: Band | None,
    referenced: bool,
) -> Scored:
    """`start_s` is the time of the response's first sample, from the start of the stimulus. None fits it."""
    band_hz = band_hz or scoring_band(None, response.rate)
    check_band(band_hz, response.rate)
    played = read_stimulus(stimulus) if stimulus else None
    truth, meaning = _truth(VirtualDevice(rig, rate=response.rate, seed=seed), played, response, referenced)
    notes = list(played.notes) if played else ["With no --stimulus the drive is unknown, so the truth is small-signal."]
    if response.channels < truth.channels:
        notes.append(f"The rig has {truth.channels} channels, and the first {response.channels} were scored.")
        truth = Signal(truth.samples[: response.channels], truth.rate, truth.start_s)
    elif response.channels > truth.channels:
        raise InputError(
            f"the response has {response.channels} channels, and the rig {rig.name!r} gives {truth.channels}"
        )
    found_s = -best_delay_s(response, truth, band_hz) if start_s is None else start_s
    scores = score(_as_estimate(Signal(response.samples, response.rate, found_s), band_hz), truth, band_hz=band_hz)
    if start_s is None:
        values = {name: value for name, value in scores.values.items() if name not in _ON_THE_TIME_AXIS}
        scores = Scores(values, scores.absent | dict.fromkeys(_ON_THE_TIME_AXIS, "the delay was fitted"))
    facts: dict[str, Any] = {"rig": rig.name, "seed": seed, "meaning": meaning, "band_hz": band_hz, "notes": notes}
    return Scored(aligned=start_s is None, ir_start_s=found_s, **facts, **vars(scores))


def _truth(device: VirtualDevice, played: Played | None, response: Signal, referenced: bool) -> tuple[Signal, str]:
    relative = " against the reference" * referenced
    if played is None:
        return device.truth(referenced=referenced).small_signal_response(), f"the small-signal response{relative}"
    signal = played.signal
    require_same_rate(response=response, stimulus=signal)
    if played.turns.count > 1 or signal.channels > 1:
        raise InputError("the stimulus plays on several outputs. Score one output's response, with a stimulus for it")
    tone_db = _tone_db(played)
    truth = device.truth(referenced=referenced)
    meaning = truth_meaning(truth, "broadband" if tone_db is None else "tone")
    return linear_truth(truth, signal, tone_db), meaning + relative


def _tone_db(played: Played) -> float | None:
    """The peak level of a stimulus that is one sine at a time, which shows in an envelope that hardly moves."""
    if played.method:
        return played.method.tone_level_db(played.signal) if played.method.drive == "tone" else None
    x = played.signal.samples[0, slice(*sounding(played.signal.samples[0]))]
    size = fast_length(2 * len(x))
    level = np.abs(fft.ifft(2 * fft.rfft(x, size), size))[: len(x)]
    lag = max(min(len(x) // 100, played.signal.rate // 200), 1)
    early, late = level[:-lag], level[lag:]
    loud = early > 0.3 * level.max()
    steady = loud.any() and np.median(np.abs(late[loud] / early[loud] - 1)) < 0.05
    return power_db(float(np.max(x**2))) if steady else None


def _as_estimate(response: Signal, band_hz: Band) -> Estimate:
    """The tail is the third quarter after the peak, which a fade or a wrapped harmonic at the end does not reach."""
    estimate = Estimate(response, band_hz=band_hz)
    if not arrival_in(response, 0, band_hz).present:
        return estimate
    delay_s, onset_s = times_of(response, band_hz)
    rest_s = response.start_s + response.duration_s - delay_s
    return replace(estimate, delay_s=delay_s, onset_s=onset_s, tail_s=(delay_s + rest_s / 2, delay_s + rest_s * 3 / 4))
