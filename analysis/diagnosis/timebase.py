"""The faults of a recording's time axis, clock drift and dropouts, and their correction.

These faults come first in the diagnosis, since every later detector assumes that the repeats line up. `find_timebase`
reads the drift from the best source that the capture offers, and gathers the two kinds of dropout: slips, where
samples were lost or inserted, and stretches that went silent. `Timebase.correct` undoes the slips, resamples, and
fills what was damaged from the other repeats.

A `FittedModel` holds the recording, the layout of its stimulus and a first estimate of the response. Markers are
timing chirps at both ends of the stimulus. Times are samples of the recording, and the drift is in parts per million,
positive if the recorder's clock is fast.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import Capture
from ...core.arrays import Real, excerpt
from ..dsp.delay import Drift
from ..methods.markers import MarkerPair
from .drift import drift_from_loopback, drift_from_markers, drift_from_prediction, track_delay, undo_drift
from .dropout_harm import has_delayed
from .dropouts import Dropout, Slip, Span, damage_margin, fill_from_repeats, intact_mask, undo_slips
from .model import FittedModel
from .repeat_timing import time_repeats
from .silences import find_silences, was_inserted
from .slips import AGREEMENT_SIGMAS

_LONGEST_LATENCY_S = 10.0  # what starts later is cut from a long recording, and has waited on the recorder's clock


class Timebase(NamedTuple):
    """The drift and the dropouts of a recording.

    Attributes
    ----------
    drift : Drift or None
        The best estimate of the drift, significant or not, or None if the capture cannot show it.
    has_drift : bool
        Whether that drift is significant.
    anchor : float
        The sample at which playback starts, or a stretch of a long recording. The two clocks are taken to agree there.
    onset : int
        The sample at which the first repeat arrives, once the slips are undone.
    slips : dict
        For each channel, the slips that can be undone, in the order in which to undo them.
    dropouts : list of Dropout
        Every slip, and every stretch of missing sound.
    predicted : dict or None
        For each damaged channel, a prediction on the corrected time axis, which fills what no repeat can supply.
    """

    drift: Drift | None
    has_drift: bool
    anchor: float
    onset: int
    slips: dict[int, list[Slip]]
    dropouts: list[Dropout]
    predicted: dict[int, Real] | None = None

    @property
    def damaged(self) -> dict[int, list[Span]]:
        """For each channel with a dropout, the spans of samples that are still wrong once the slips are undone."""
        channels = {dropout.channel for dropout in self.dropouts}
        return {channel: [each.damaged for each in self.dropouts if each.channel == channel] for channel in channels}

    @property
    def ppm(self) -> float:
        """The drift to undo, which is 0 unless it is significant."""
        return self.drift.ppm if self.drift and self.has_drift else 0.0

    def without_wander(self, model: FittedModel, wander_s: float) -> "Timebase | None":
        """Return the timebase with no drift, if the repeats' delay wanders by more than that drift shifts them.

        The shift then says nothing about the clocks, and resampling would only smear the response. Otherwise None.
        """
        shift_s = abs(self.ppm) * 1e-6 * model.layout.period / model.rate
        if (
            not self.drift
            or model.layout.count < 2
            or model.reference_channel is not None
            or not 0 < shift_s < wander_s
        ):
            return None
        return self._replace(drift=replace(self.drift, error_ppm=np.inf), has_drift=False)

    def resampled_index(self, sample: int) -> int:
        """Return where undoing the drift moves a sample."""
        return round(self.anchor + (sample - self.anchor) / (1 + self.ppm * 1e-6))

    def drifting_index(self, sample: int) -> int:
        """Return where a sample of the corrected time axis lay before the drift was undone."""
        return round(self.anchor + (sample - self.anchor) * (1 + self.ppm * 1e-6))

    def correct(self, model: FittedModel, samples: Real, *, drift: bool, dropouts: bool) -> tuple[Real, list[Span]]:
        """Return (channels, samples) without the drift or the dropouts or both, and the spans that stay damaged.

        The repeats must line up to fill each other. So if only the dropouts are to be repaired, the drift is undone
        for the filling and then put back.
        """
        if dropouts and self.slips:
            rows = [undo_slips(row, self.slips.get(channel, [])) for channel, row in enumerate(samples)]
            samples = np.array([row[: min(map(len, rows))] for row in rows])
        filling = dropouts and self.damaged
        if self.has_drift and (drift or filling):
            samples = undo_drift(samples, self.ppm, self.anchor)
        if not filling:
            return samples, []
        samples = samples.copy()
        onset = self.resampled_index(self.onset)
        unfilled = []
        for channel in self.damaged:
            samples[channel], spans = fill_from_repeats(model, samples[channel], self.resampled_damage(channel), onset)
            if self.predicted:
                missing = ~intact_mask(samples.shape[-1], spans)
                samples[channel, missing] = excerpt(self.predicted[channel], 0, len(missing))[missing]
            else:
                unfilled += spans
        return samples if drift else self._restore_drift(samples), unfilled

    def resampled_damage(self, channel: int) -> list[Span]:
        """Return a channel's damaged spans on the corrected time axis."""
        return [(self.resampled_index(start), self.resampled_index(stop)) for start, stop in self.damaged[channel]]

    def to_raw_axis(self, corrections: Real, length: int) -> Real:
        """Move (channels, samples) from the corrected time axis to that of the raw recording, of `length` samples."""
        rows = list(self._restore_drift(corrections))
        for channel, slips in self.slips.items():
            rows[channel] = undo_slips(rows[channel], [slip._replace(size=-slip.size) for slip in reversed(slips)])
        return np.array([excerpt(row, 0, length) for row in rows])

    def _restore_drift(self, samples: Real) -> Real:
        return undo_drift(samples, -self.ppm / (1 + self.ppm * 1e-6), self.anchor) if self.has_drift else samples


def find_timebase(model: FittedModel, marked: Capture, markers: MarkerPair | None) -> Timebase:
    """Find the drift and the dropouts of a recording. `marked` is the capture with its `markers`, if it has any."""
    onset, drift, slips = _read_timing(model)
    silences = {
        channel: find_silences(model, undo_slips(model.samples[channel], slips.get(channel, [])), onset)
        for channel in model.active_channels
    }
    dropouts = [_slip_dropout(channel, slip) for channel in model.active_channels for slip in slips.get(channel, [])]
    if model.layout.is_sine and model.layout.count < 2:
        slips, dropouts = _silences_in_one_sweep(model, silences)
    else:
        margin = damage_margin(model)
        dropouts += [
            Dropout(channel, "silent", start, stop - start, (start - margin, stop + margin))
            for channel, spans in silences.items()
            for start, stop in spans
            if not any(slip.damaged[0] <= start and stop <= slip.damaged[1] for slip in slips.get(channel, []))
        ]
    # A slip between the markers reads as drift, and so does moving air, which an infinite error stands for.
    if markers and not dropouts and not (drift and np.isinf(drift.error_ppm)):
        drift = _better_drift(drift, drift_from_markers(model, marked, markers))
    has_drift = bool(drift and drift.is_significant(marked.played.length))
    is_stretch = marked.recording.start_s > marked.played.start_s + _LONGEST_LATENCY_S
    anchor_s = marked.recording.start_s if is_stretch else marked.played.start_s
    anchor = (anchor_s - model.capture.recording.start_s) * model.rate
    return Timebase(drift, has_drift, anchor, onset, slips, dropouts)


def _read_timing(model: FittedModel) -> tuple[int, Drift | None, dict[int, list[Slip]]]:
    """Read the timing from the repeats, or else from the loopback of a sine, or from a broadband stimulus itself.

    Return the `onset`, the `drift` and the `slips` of a `Timebase`.
    """
    if model.layout.count > 1:
        return time_repeats(model)
    if model.layout.is_sine:
        return model.onset, None if model.reference_channel is None else drift_from_loopback(model), {}
    drift, slips = track_delay(model)
    if not slips and not (drift and drift.is_significant(model.layout.length)):
        finer = drift_from_prediction(model)  # it may wrongly read zero under a stimulus that could not be tracked
        if finer and (drift or finer.is_significant(model.layout.length)):
            drift = finer
    return model.onset, drift, dict.fromkeys(range(len(model.samples)), slips) if slips else {}


def _better_drift(drift: Drift | None, from_markers: Drift | None) -> Drift | None:
    """Prefer the markers' drift only if it is more precise and agrees: an unseen slip between them would falsify it."""
    if not drift or not from_markers:
        return drift or from_markers
    agrees = abs(from_markers.ppm - drift.ppm) < AGREEMENT_SIGMAS * drift.error_ppm
    return from_markers if agrees and from_markers.error_ppm < drift.error_ppm else drift


def _slip_dropout(channel: int, slip: Slip) -> Dropout:
    return Dropout(channel, "inserted" if slip.size > 0 else "lost", slip.sample, abs(slip.size), slip.damaged)


def _silences_in_one_sweep(
    model: FittedModel, silences: dict[int, list[Span]]
) -> tuple[dict[int, list[Slip]], list[Dropout]]:
    """Return the slips and the dropouts that each channel's `silences` are, where no repeat shows what has moved.

    A silence that was inserted is a slip, which is undone exactly by cutting it out. Channels that are silent together
    share one cause, so the one that shows it decides for all.
    """
    margin = damage_margin(model)
    slips: dict[int, list[Slip]] = {}
    dropouts = []
    for channel, spans in silences.items():
        for start, stop in spans:
            verdicts = {was_inserted(model.samples[n], (start, stop)) for n in silences if (start, stop) in silences[n]}
            sample = start - sum(slip.size for slip in slips.get(channel, []))
            if True in verdicts and False not in verdicts:
                slips.setdefault(channel, []).append(Slip(sample, stop - start, (sample, sample)))
                dropouts.append(_slip_dropout(channel, slips[channel][-1]))
                continue
            # Only the recorder gives exact zeros. The player's silence has come through filters, which blur the joint.
            may_slip = False not in verdicts or bool(model.samples[channel, start:stop].any())
            if may_slip and stop - start > margin:
                may_slip = has_delayed(model, channel, (start, stop))
            damaged = (sample - margin, sample + stop - start + margin)
            dropouts.append(Dropout(channel, "silent", sample, stop - start, damaged, may_slip))
    return slips, dropouts
