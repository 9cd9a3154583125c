"""Scoring another program's impulse response against a rig's truth."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from ..analysis import Estimate, Scores, score
from ..analysis.assemble import arrival_in, times_of
from ..analysis.estimate import Band
from ..analysis.scoring import best_delay_s, check_band
from ..analysis.transient import sounding
from ..core import InputError, Signal
from ..core.arrays import power_db
from ..core.fourier import fast_length
from ..core.model import Model
from ..core.signal import require_same_rate
from ..sim import Rig, VirtualDevice
from .plan import linear_truth, truth_meaning
from .scores import scoring_band
from .stimulus_file import Played, read_stimulus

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
