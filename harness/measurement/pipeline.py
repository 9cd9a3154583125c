"""The scores of an analysis, group by group.

All that says how one measurement is taken and analysed, and the truth that goes with it.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...analysis import Estimate, HammersteinModel, Harmonics, Method, Scores, Turns, estimate_response, gate, score
from ...analysis.corrections import limited
from ...analysis.diagnosis.examination import examined
from ...analysis.diagnosis.faults import without_dropped_harmonics
from ...analysis.dsp.bands import unspoiled, widest
from ...analysis.estimate import masked
from ...analysis.methods.custom import checked
from ...analysis.methods.sweeps import Exponential
from ...analysis.methods.turns import check_turns
from ...analysis.scoring import Group, heard_response, score_harmonics, score_room, unscored
from ...core import Capture, Device, InputError, Signal
from ...core.arrays import Band, excerpt, power_db
from ...core.plugins import guarded, plugin_of
from ..results.schema import StimulusFacts
from .devices import Inputs
from .estimator import Estimator
from .processing import Processed, Processor

if TYPE_CHECKING:  # `analyze` needs no simulator
    from ...sim import Truth


@dataclass(frozen=True)
class Plan:
    """`method` is None for a stimulus that came without parameters."""

    method: Method | None
    turns: Turns
    inputs: Inputs
    processor: Processor
    estimator: Estimator | None = None  # a user's, in place of the method's own
    top_hz: float | None = None  # above which a resampled recording is not true

    def __post_init__(self) -> None:
        if self.method:
            check_turns(self.turns, self.method, len(self.inputs.inputs or [1]))

    def estimate(self, capture: Capture) -> tuple[Estimate, Capture | None]:
        """With the capture, less any markers, if it was examined and so perhaps repaired.

        Nothing of ours diagnoses or repairs for a user's estimator or method.
        """
        if self.estimator and self.method:
            return self.estimator.estimate(capture, self.method), None
        if self.method and (plugin := plugin_of(self.method)):
            with guarded(plugin.name):
                estimate = checked(self.method.estimate(capture), capture.recording, capture.recording.channels)
            note = f"{plugin.name} is a plugin, for which no fault is repaired."
            return replace(estimate, notes=(*estimate.notes, *[note] * bool(self.processor.options.repairs))), None
        if not self.processor.options.diagnose:
            return self.method.estimate(capture) if self.method else estimate_response(capture), None
        return examined(capture, self.method, repair=self.processor.options.repairs)


class Analysis:
    """What a plan makes of a capture, with the truth if a virtual `device` has just made it."""

    def __init__(self, plan: Plan, capture: Capture, device: Device | None = None) -> None:
        self.plan, self.capture = plan, plan.turns.fold(capture)
        self.inputs, self.reference = plan.inputs.numbers(capture)
        raw, repaired = plan.estimate(self.capture)
        self._raw = without_dropped_harmonics(raw)
        self._repaired = repaired if "kernels" in (plan.processor.options.export or ()) else None  # it is large
        if plan.top_hz:
            self._raw = limited(self._raw, plan.top_hz)
        estimate = plan.processor.corrected(self._raw, self.inputs, self.reference, card=True)
        self.measured = Processed(estimate, plan.processor, list(estimate.notes))
        self._truths: list[Truth] = []
        if truth := getattr(device, "truth", None):
            outputs = plan.turns.outputs if plan.turns.count > 1 or plan.turns.pulse_output else [None]
            self._truths = [truth(output=output, referenced=self._raw.referenced) for output in outputs]

    @property
    def truth_meaning(self) -> str:
        """Which linear response the truth is."""
        assert self.plan.method
        return truth_meaning(self._truths[0], self.plan.method.drive) + " against the reference" * self._raw.referenced

    def drive_db(self, stimulus: StimulusFacts) -> float:
        """The RMS of the stimulus's sines, which fades do not lower, or else its own."""
        method, harmonics = self.plan.method, self._raw.harmonics
        if method and method.drive == "tone":
            return method.tone_level_db(self.capture.played) - power_db(2)
        return harmonics.level_db - power_db(2) if harmonics else stimulus.rms_db

    def hammerstein(self) -> HammersteinModel:
        """From the repaired recording, and for the band in which that is valid and unspoiled."""
        method, capture, raw = self.plan.method, self.capture, self._raw
        if not isinstance(method, Exponential):
            raise InputError("they need a method with an exponential sweep, such as sss")
        if self._repaired:
            method, capture = method.model_copy(update={"markers": False}), self._repaired
        model = method.hammerstein(capture)
        low, high = model.band_hz[0], min(model.band_hz[1], raw.band_hz[1] if raw.band_hz else 0)
        if (band_hz := widest(unspoiled((low, high), raw.spoiled_hz))) is None:
            raise InputError("in no band are all orders measured and unspoiled")
        return replace(model, band_hz=band_hz)

    @property
    def true_drift_ppm(self) -> float | None:
        """On a virtual rig."""
        return self._truths[0].drift_ppm if self._truths else None

    @cached_property
    def truth(self) -> Processed | None:
        """The linear response that the method estimates, with the same corrections."""
        if not self._truths:
            return None
        method, played = self.plan.method, self.capture.played
        assert method
        tone_db = method.tone_level_db(played) if method.drive == "tone" else None
        exact = [linear_truth(truth, played, tone_db) for truth in self._truths] * self.plan.turns.positions
        response = _stacked(exact, around=self._raw.response)
        return Processed(self._like_measured(Estimate(response)), self.plan.processor, [])

    @cached_property
    def true_harmonics(self) -> Harmonics | None:
        """At the measured orders and frequencies."""
        if not self._truths or (own := self._raw.harmonics) is None:
            return None
        parts = [
            truth.harmonics(own.frequencies_hz, own.level_db, orders=own.values.shape[1]) for truth in self._truths
        ]
        values = np.concatenate(parts * self.plan.turns.positions)
        exact = replace(own, values=masked(values), floor=masked(np.zeros(values.shape)))
        return self._like_measured(Estimate(self._raw.response, harmonics=exact)).harmonics

    def _like_measured(self, truth: Estimate) -> Estimate:
        """The truth against a reference has no skew, and nothing that a loopback would show."""
        truth = replace(truth, band_hz=self._raw.band_hz, referenced=self._raw.referenced)
        return self.plan.processor.corrected(truth, self.inputs, self.reference, card=not truth.referenced)


def linear_truth(truth: "Truth", stimulus: Signal, tone_db: float | None) -> Signal:
    """The response to sines of peak `tone_db` or, for a stimulus that is no tone, the best fit."""
    if not truth.depends_on_drive:
        return truth.small_signal_response()
    return truth.best_fit_response(stimulus) if tone_db is None else truth.tone_response(tone_db)


def truth_meaning(truth: "Truth", drive: str) -> str:
    """That, in words."""
    if not truth.depends_on_drive:
        return "the rig's linear response"
    return (
        "the gain of the fundamental for sines at this level"
        if drive == "tone"
        else "the best linear fit for this stimulus"
    )


def _stacked(responses: list[Signal], around: Signal) -> Signal:
    """An exact response may be one sample long. It gets the room of the measured one, for corrections and gates."""
    rate, first_s = around.rate, responses[0].start_s
    starts = [round((signal.start_s - first_s) * rate) for signal in (*responses, around)]
    stop = max(start + signal.length for start, signal in zip(starts, (*responses, around), strict=True))
    rows = [excerpt(each.samples, min(starts) - at, stop - at) for at, each in zip(starts, responses, strict=False)]
    return Signal(np.vstack(rows), rate, first_s + min(starts) / rate)


SCORING_BAND_HZ = (40.0, 16000.0)


def scoring_band(valid_hz: Band | None, rate: int) -> Band:
    """40 Hz to 16 kHz, as far as the response is valid there. If it lies mostly elsewhere, its own band."""
    low, high = valid_hz or (SCORING_BAND_HZ[0], 0.45 * rate)
    inner = max(low, SCORING_BAND_HZ[0]), min(high, SCORING_BAND_HZ[1])
    return inner if inner[1] > 2 * inner[0] else (low, high)


def scores_of(analysis: Analysis, groups: Collection[Group], band_hz: Band, tail_s: Band | None = None) -> Scores:
    """The response's metrics, and those of the other groups that one capture gives."""
    estimate, truth = analysis.measured.estimate, analysis.truth
    scores = score(estimate, truth.estimate.response if truth else None, band_hz=band_hz, tail_s=tail_s)
    if "harmonics" in groups and estimate.harmonics:
        exact = analysis.true_harmonics
        scores |= score_harmonics(estimate.harmonics, exact.values.filled(0) if exact else None, band_hz)
    elif "harmonics" in groups:
        scores |= unscored("harmonics", "no harmonics were measured", has_truth=bool(truth))
    if "room" in groups and truth:
        scores |= score_room(analysis.measured.room("octave"), truth.room("octave"), band_hz)
    elif "room" in groups:
        scores |= unscored("room", "", has_truth=False)
    if "drift" in groups:
        found, exact_ppm = estimate.drift_ppm, analysis.true_drift_ppm
        values = {} if found is None or exact_ppm is None else {"drift_error_ppm": abs(found - exact_ppm)}
        scores |= unscored("drift", "the drift is unknown", has_truth=bool(truth), values=values)
    if "gated" in groups:
        values = _gated_error(analysis, band_hz)
        scores |= unscored("gated", "there is no gated response in the band", has_truth=bool(truth), values=values)
    return scores


def difference(group: Group, one: Estimate, other: Estimate, band_hz: Band) -> Scores:
    """The aligned error between two measurements, since a card's latency may differ from one to the next."""
    first, second = heard_response(one), heard_response(other)
    if not (first and second) or one.silent_channels != other.silent_channels:
        return unscored(group, "no response was found", has_truth=True)
    error_db = score(Estimate(first), second, band_hz=band_hz).values.get("aligned_error_db")
    values = {} if error_db is None else {f"{group}_db": error_db}
    return unscored(group, "no response was found", has_truth=True, values=values)


def _gated_error(analysis: Analysis, band_hz: Band) -> dict[str, float]:
    gated, truth = analysis.measured.gated, analysis.truth
    if gated is None or truth is None or gated.lowest_hz >= band_hz[1] - 1:
        return {}
    before_s = analysis.plan.processor.options.gate_before_s
    exact = gate(truth.estimate.response, gated.gate_s, before_s=before_s, band_hz=truth.estimate.band_hz)
    scores = score(Estimate(gated.response), exact.response, band_hz=(max(band_hz[0], gated.lowest_hz), band_hz[1]))
    return {"gated_error_db": scores.values["complex_error_db"]} if scores.values else {}
