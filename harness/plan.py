"""All that says how one measurement is taken and analysed, and the truth that goes with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..analysis import Estimate, HammersteinModel, Harmonics, Method, Turns, estimate_response
from ..analysis.answers import checked
from ..analysis.bands import unspoiled, widest
from ..analysis.corrections import limited
from ..analysis.methods.sweep import Exponential
from ..analysis.spoiled import without_dropped_harmonics
from ..analysis.tables import masked
from ..analysis.trust.examination import examined
from ..analysis.turns import check_turns
from ..core import Capture, Device, InputError, Signal
from ..core.arrays import excerpt, power_db
from ..core.plugins import guarded, plugin_of
from .devices import Inputs
from .plugins.estimator import Estimator
from .processing import Processed, Processor
from .results import StimulusFacts

if TYPE_CHECKING:  # `analyze` needs no simulator
    from ..sim import Truth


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
