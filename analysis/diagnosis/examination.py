"""Estimating a capture, diagnosing its faults and repairing them.

Faults hide each other, so the order matters. The time axis is corrected first (`timebase`), whether or not that repair
is enabled, and the corrected copy is estimated again. Clipping, clicks and time variance are sought in that copy. The
enabled repairs are then made to a copy of the recording, which goes through the plain estimator like any other.

The plain estimator is the method's own, with no diagnosis. A dropout is either a stretch that went silent or a slip,
where samples were lost or inserted. A `CaptureModel` holds the recording, the layout of its stimulus and a first
estimate of the response. The prediction is the stimulus convolved with that response. A disturbance is a click or
another short fault, and markers are timing chirps at both ends of the stimulus.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ...core import Capture, Finding, InputError
from ...core.arrays import Band, Real
from ...core.errors import unknown_name
from ...core.interpolation import PASSBAND
from ..deconvolution.inverse import mono_stimulus
from ..deconvolution.repetition import find_repetition
from ..estimate import Estimate
from ..methods.arbitrary import estimate_response
from ..methods.base import Method
from . import messages
from .clicks import find_clicks
from .clipping import find_clipping
from .drift import drift_from_prediction
from .dropouts import Span
from .faults import Disturbance, band_recorded_between, corrupted_band, mask_false_harmonics, merge_bands
from .model import AlignedRepeats, CaptureModel, align_repeats
from .time_variance import TimeVariance, alignment_correction, variance_against_prediction, variance_between_repeats
from .timebase import Dropout, Timebase, find_timebase

REPAIRS = ("drift", "clicks", "dropouts", "variance")

_REFINEMENTS = 3  # rounds of repairing and estimating again, where a fault also disturbs the prediction
_SETTLED_DRIFT_SAMPLES = 1e-4  # refining stops at this drift over the whole stimulus, a third of what harms
_MIN_ALIGNMENT_GAIN_DB = 0.5  # aligning the repeats is kept only if it lowers their variance by this much

_Refit = Callable[[Real], CaptureModel]  # makes the model anew for other samples of the recording


def examine(capture: Capture, method: Method | None = None, *, repair: Collection[str] = REPAIRS) -> Estimate:
    """Estimate a capture's response, diagnose its faults, and repair those that can be repaired.

    The diagnosis needs only the capture. It looks for clock drift, dropouts, clipping, clicks and time variance. Every
    repair is made to a copy of the recording, which is then estimated like any other, so a clean capture gives exactly
    the plain estimate.

    Parameters
    ----------
    capture : Capture
        The recording, and the stimulus that was played.
    method : Method, optional
        The method that made the stimulus. Without it the stimulus is taken as another program's, as by
        `estimate_response`.
    repair : collection of str, optional
        The repairs to make: any of "drift", "clicks", "dropouts" and "variance". By default all. With ``repair=()`` the
        response is that of the plain estimator, and the faults are still reported.

    Returns
    -------
    Estimate
        The estimate from the repaired recording. The diagnosis is in its `findings`, `repairs`, `drift_ppm`,
        `variance_db` and `spoiled_hz`, the bands that an unrepaired fault has corrupted.

    Raises
    ------
    InputError
        If a repair is unknown, or the estimator refuses the capture and no repair makes it usable.
    """
    return examine_and_repair(capture, method, repair=repair)[0]


def examine_and_repair(
    capture: Capture, method: Method | None = None, *, repair: Collection[str] = REPAIRS
) -> tuple[Estimate, Capture]:
    """Do what `examine` does, and also return the repaired capture.

    Parameters
    ----------
    capture, method, repair
        As for `examine`.

    Returns
    -------
    estimate : Estimate
        The result of `examine`.
    repaired : Capture
        The capture from which that estimate was made, without any markers.

    Raises
    ------
    InputError
        As for `examine`.
    """
    enabled = {repair} if isinstance(repair, str) else set(repair)
    if misspelt := enabled - set(REPAIRS):
        raise unknown_name("repair", min(map(str, misspelt)), REPAIRS)
    unmarked = method._without_markers(capture) if method else capture
    estimator: Callable[[Capture], Estimate] = estimate_response
    if method:
        estimator = (method.model_copy(update={"markers": False}) if method.markers else method).estimate
    plain = None
    refusal = None
    try:
        plain = estimator(unmarked)
    except InputError as error:  # drift or a slip can hide the whole periods, and a repair may bring them back
        if not enabled or not method or unmarked.reference is not None:
            raise
        refusal = error
    stimulus = mono_stimulus(unmarked.played)
    raw = CaptureModel(unmarked, plain, method._repetition(stimulus) if method else find_repetition(stimulus))
    if plain and plain.band_hz is None and raw.layout.count < 2 and raw.is_sine:
        return plain, unmarked

    def refit(samples: Real) -> CaptureModel:
        changed = raw.capture_from(samples)
        return CaptureModel(changed, estimator(changed), raw.repetition)

    timebase = find_timebase(raw, capture, method._markers if method and method.markers else None)
    timebase, model, unfilled = _correct_timebase(raw, timebase, refit)
    if refusal and model is raw:
        raise refusal
    assert model.estimate
    if model.estimate.band_hz is None:
        return (plain, unmarked) if plain else (model.estimate, model.capture)
    diagnosis = _Diagnosis(model, timebase, unfilled, enabled)
    # Under a broadband stimulus a click is told from the prediction, which holds less of it after each round.
    for _ in range(_REFINEMENTS if diagnosis.has_repaired("impulsive_noise") and not model.is_sine else 0):
        cleaner = estimator(raw.capture_from(model.samples + diagnosis.corrections))
        diagnosis = _Diagnosis(CaptureModel(model.capture, cleaner, model.repetition), timebase, unfilled, enabled)
    if refusal and not diagnosis.repairs:
        raise refusal
    repaired = diagnosis.apply_repairs(raw, model, refit)
    assert repaired.estimate
    return diagnosis.annotate(repaired.estimate, capture.findings), repaired.capture


def _correct_timebase(
    raw: CaptureModel, timebase: Timebase, refit: _Refit
) -> tuple[Timebase, CaptureModel, list[Span]]:
    """Undo the drift and the dropouts, and return the timebase, the new model, and the spans that stay damaged.

    The model is `raw` itself if nothing can be corrected. Under a broadband stimulus that does not repeat, drift blurs
    the very responses from which it is read. So it is refined against the prediction, once that is nearly right.
    """
    samples, unfilled = timebase.correct(raw, raw.samples, drift=True, dropouts=True)
    if not timebase.has_drift and not (timebase.damaged and raw.layout.count > 1):
        return timebase, raw, unfilled
    model = refit(samples)
    for _ in range(_REFINEMENTS if raw.layout.count < 2 and not raw.is_sine and not timebase.dropouts else 0):
        remaining = drift_from_prediction(model)
        if not remaining or abs(remaining.ppm) * 1e-6 * raw.layout.length < _SETTLED_DRIFT_SAMPLES:
            break
        timebase = timebase._replace(drift=replace(remaining, ppm=timebase.ppm + remaining.ppm))
        model = refit(timebase.correct(raw, raw.samples, drift=True, dropouts=False)[0])
    return timebase, model, unfilled


class _Diagnosis:
    """Runs the detectors on a `model` whose time axis is corrected, and gathers their findings and repairs.

    `unfilled` are the spans that dropouts have left damaged, and `enabled` names the repairs to make.

    Attributes
    ----------
    corrections : ndarray
        What to add to the model's samples to remove the clicks and align the repeats, as far as that is enabled.
    findings, repairs : list of Finding
        What is wrong, and what is done about it.
    """

    def __init__(self, model: CaptureModel, timebase: Timebase, unfilled: list[Span], enabled: Collection[str]) -> None:
        self._model = model
        self._timebase = timebase
        self._enabled = enabled
        self.corrections = np.zeros(model.samples.shape)
        self.findings: list[Finding] = []
        self.repairs: list[Finding] = []
        self._corrupted_hz: list[Band] = []
        self._unrepaired: list[Disturbance] = []
        disturbances, repeats = self._find_clicks(self._check_clipping())
        self._report_drift()
        self._report_clicks(self._report_dropouts(disturbances, unfilled))
        self._variance_db = self._check_time_variance(repeats, disturbances)

    def has_repaired(self, code: str) -> bool:
        return any(repair.code == code for repair in self.repairs)

    def apply_repairs(self, raw: CaptureModel, corrected: CaptureModel, refit: _Refit) -> CaptureModel:
        """Return the model of the recording with the enabled repairs, and no others.

        `corrected` has the whole time axis corrected. If a part of that is not enabled, the corrections are taken back
        to the `raw` recording, whose time axis is then corrected only as far as is enabled.
        """
        timebase = self._timebase
        drift = "drift" in self._enabled
        dropouts = "dropouts" in self._enabled
        if not self.repairs:
            return raw
        if (timebase.has_drift and not drift) or (timebase.damaged and not dropouts):
            samples = raw.samples + timebase.to_raw_axis(self.corrections, raw.samples.shape[-1])
            return refit(timebase.correct(raw, samples, drift=drift, dropouts=dropouts)[0])
        return refit(corrected.samples + self.corrections) if self.corrections.any() else corrected

    def annotate(self, estimate: Estimate, device_findings: tuple[Finding, ...]) -> Estimate:
        """Add the diagnosis to the estimate from the repaired recording.

        The estimator's own reading of the drift is rougher, and takes a slip or moving air for one. So it gives way to
        the timebase's, unless the finding came from the device. Resampling limits the valid band to its passband.
        """
        drift = self._timebase.drift
        if drift or self._timebase.dropouts:
            kept = tuple(each for each in estimate.findings if each.code != "clock_drift" or each in device_findings)
            estimate = replace(estimate, findings=kept, drift_ppm=drift.ppm if drift and drift.is_informative else None)
        band_hz = estimate.band_hz
        repairs = (*estimate.repairs, *self.repairs)
        if band_hz and any(repair.code in ("clock_drift", "time_variance") for repair in repairs):
            band_hz = (band_hz[0], min(band_hz[1], PASSBAND * self._model.rate))
        return replace(
            mask_false_harmonics(estimate, self._model, self._unrepaired),
            band_hz=band_hz,
            variance_db=self._variance_db,
            spoiled_hz=merge_bands([*estimate.spoiled_hz, *self._corrupted_hz]),
            findings=(*estimate.findings, *self.findings),
            repairs=repairs,
        )

    def _check_clipping(self) -> Collection[int]:
        """Report clipping, and return the channels that clip: all, if the estimator has already found it."""
        model = self._model
        assert model.estimate
        if any(finding.code == "clipping" for finding in model.estimate.findings):
            return model.active_channels
        clipped = {channel: found for channel in model.active_channels if (found := find_clipping(model, channel))}
        if clipped:
            self.findings.append(messages.clipping_finding(model, clipped))
        return clipped

    def _find_clicks(self, clipped: Collection[int]) -> tuple[list[Disturbance], dict[int, AlignedRepeats]]:
        """Return the disturbances in all channels, and each channel's repeats with those removed."""
        disturbances = []
        cleaned = {}
        for channel in self._model.active_channels:
            repeats = align_repeats(self._model, channel)
            found, correction = find_clicks(self._model, channel, repeats, clipped=channel in clipped)
            disturbances += found
            if found and "clicks" in self._enabled:  # zeros that are never written take no memory
                self.corrections[channel] += correction
            if repeats:
                cleaned[channel] = replace(repeats, samples=repeats.samples + correction) if found else repeats
        return disturbances, cleaned

    def _report_drift(self) -> None:
        drift = self._timebase.drift
        if drift and self._timebase.has_drift:
            self.findings.append(messages.drift_finding(self._model, drift, repaired="drift" in self._enabled))
            if "drift" in self._enabled:
                self.repairs.append(messages.drift_repair(drift))

    def _report_dropouts(self, disturbances: list[Disturbance], unfilled: list[Span]) -> list[Disturbance]:
        """Report the timebase's dropouts and any other jumps of the waveform. Return the other disturbances."""
        model = self._model
        timebase = self._timebase
        damaged = [span for channel in timebase.damaged for span in timebase.resampled_damage(channel)]
        elsewhere = [each for each in disturbances if not any(start <= each.start <= stop for start, stop in damaged)]
        jumps = [each for each in elsewhere if each.is_jump]
        dropouts = timebase.dropouts + [Dropout(jump.channel, jump.start, "the waveform jumps") for jump in jumps]
        if not dropouts:
            return disturbances
        repairing = "dropouts" in self._enabled and bool(timebase.damaged) and model.layout.count > 1
        remaining = (unfilled if repairing else damaged) + [(jump.start, jump.stop) for jump in jumps]
        self.findings.append(messages.dropout_finding(model, dropouts, repaired=repairing and not remaining))
        if repairing:
            self.repairs.append(messages.dropout_repair(complete=not remaining))
        channels = {dropout.channel for dropout in dropouts}
        for start, stop in remaining:
            self._unrepaired += [Disturbance(channel, start, stop, np.zeros(0)) for channel in channels]
            # Unless the repeats were realigned, all that follows may be early or late.
            if band_hz := band_recorded_between(model, start, stop if repairing else model.samples.shape[-1]):
                self._corrupted_hz.append(band_hz)
        return [each for each in elsewhere if not each.is_jump]

    def _report_clicks(self, clicks: list[Disturbance]) -> None:
        if not clicks:
            return
        unrepaired = [click for click in clicks if not click.repair or "clicks" not in self._enabled]
        bands_hz = merge_bands([band for click in unrepaired or clicks if (band := corrupted_band(self._model, click))])
        self.findings.append(messages.click_finding(self._model, clicks, unrepaired, bands_hz))
        if len(unrepaired) < len(clicks):
            self.repairs.append(messages.click_repair(self._model, clicks))
        if unrepaired:
            self._corrupted_hz += bands_hz
            self._unrepaired += unrepaired

    def _check_time_variance(self, repeats: dict[int, AlignedRepeats], clicks: list[Disturbance]) -> float | None:
        """Report and repair harmful time variance. Return the highest level in any channel, harmful or not, in dB."""
        model = self._model
        if model.layout.count < 2 and not model.is_sine and not self._timebase.dropouts:
            channels = model.response_channels
            measured = {n: variance_against_prediction(model, n, self.corrections[n], clicks) for n in channels}
        else:
            measured = {channel: variance_between_repeats(model, rows, clicks) for channel, rows in repeats.items()}
        harmful = {channel: variance for channel, variance in measured.items() if variance and variance.is_harmful}
        aligned: dict[int, TimeVariance | None] = {}
        for channel, before in harmful.items():
            if "variance" in self._enabled and before.delay_s and (rows := repeats.get(channel)):
                correction = alignment_correction(rows)
                after = variance_between_repeats(model, replace(rows, samples=rows.samples + correction), clicks)
                if not after or after.level_db < before.level_db - _MIN_ALIGNMENT_GAIN_DB:
                    self.corrections[channel] += correction
                    aligned[channel] = after
        if harmful:
            worst = max(aligned or harmful, key=lambda channel: harmful[channel].level_db)
            levels = (harmful[worst], aligned.get(worst))
            self.findings.append(messages.variance_finding(model, harmful, *levels, aligned=bool(aligned)))
            if aligned:
                self.repairs.append(messages.variance_repair(*levels))
        return max((variance.level_db for variance in measured.values() if variance), default=None)
