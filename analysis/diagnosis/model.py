"""The repeats of one channel, side by side.

Where the stimulus lies in a recording, and what the estimate predicts there.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ...core import Capture, Signal
from ...core.arrays import Band, Complex, Real, excerpt
from ...core.fourier import convolve, fast_length
from ..deconvolution.aperiodic import sounding
from ..deconvolution.inverse import linear_lags, one_channel
from ..deconvolution.repetition import Repetition
from ..dsp.stft import Frames, in_blocks, runs
from ..estimate import Estimate

_PAUSE = 8  # frames
_KEPT = 4  # predictions. Those of all channels would double the memory.


@dataclass(frozen=True)
class Scene:
    """A capture and an estimate of it, if one could be made. Times are samples of the recording."""

    capture: Capture
    estimate: Estimate | None
    repetition: Repetition | None

    @property
    def rate(self) -> int:
        """In hertz."""
        return self.capture.recording.rate

    @cached_property
    def samples(self) -> Real:
        """All channels. The reference is the last."""
        recording, reference = self.capture.recording, self.capture.reference
        if reference is None or (reference.channels, reference.length) != (1, recording.length):
            return recording.samples
        return np.vstack([recording.samples, reference.samples])

    @property
    def loopback(self) -> int | None:
        """The index of the reference, if it carries anything."""
        return (
            len(self.samples) - 1
            if len(self.samples) > self.capture.recording.channels and self.samples[-1].any()
            else None
        )

    def holding(self, samples: Real) -> Capture:
        """The capture with other samples in those channels."""
        recording, count = self.capture.recording, self.capture.recording.channels
        reference = Signal(samples[count:], self.rate, recording.start_s) if len(samples) > count else None
        return replace(
            self.capture, recording=Signal(samples[:count], self.rate, recording.start_s), reference=reference
        )

    @cached_property
    def heard(self) -> list[int]:
        """The indices of the channels that hold an answer, the best clock first. If none seems to, the loudest."""
        silent = self.estimate.silent_channels if self.estimate else ()
        order = [int(n) for n in np.argsort([-row.var() for row in self.capture.recording.samples], kind="stable")]
        channels = [n for n in order if n + 1 not in silent] or order[:1]
        return channels if self.loopback is None else [self.loopback, *channels]

    @cached_property
    def played(self) -> Real:
        """The stimulus."""
        return one_channel(self.capture.played)

    @cached_property
    def frames(self) -> Frames:
        """For this rate."""
        return Frames(self.rate)

    @cached_property
    def layout(self) -> Repetition:
        """The repeats, or the whole as a single one."""
        if self.repetition:
            return self.repetition
        first, last = sounding(self.played)
        return Repetition(first, len(self.played) - first, 1, last - first)

    @property
    def periodic(self) -> bool:
        """Whether the repeats follow each other with no silence. The first is then a lead-in."""
        return self.layout.count > 1 and self.layout.length == self.layout.period and not self.tonal

    @property
    def once(self) -> Real:
        """One repeat of the stimulus."""
        return self.played[self.layout.start :][: self.layout.length]

    @cached_property
    def edges(self) -> list[int]:
        """Where one repeat starts, pauses, goes on and ends. Other programs put chirps around their sweeps."""
        hop = self.frames.hop
        peaks = in_blocks(np.abs(self.once), hop).max(axis=-1)
        ends = [end * hop for run in runs(peaks > 1e-3 * peaks.max(), _PAUSE) for end in run]
        return [0, *ends[1:-1], self.layout.length]

    @cached_property
    def tonal(self) -> bool:
        """Whether the stimulus is one tone at a time: its zero crossings then come at even steps."""
        steps = np.diff(self._crossings)
        return len(steps) > 8 and bool(np.mean(np.abs(np.diff(steps)) < 1.01 + 0.05 * steps[1:]) > 0.97)

    @cached_property
    def _crossings(self) -> Real:
        return np.flatnonzero(np.diff(np.signbit(self.once))) + 0.5

    def pitch_hz(self, times: Real) -> Real:
        """The frequency of a tonal stimulus, at these times from the start of a repeat."""
        crossings = self._crossings
        picks = np.unique(np.searchsorted(crossings, np.arange(0, crossings[-1], self.frames.size)))
        picks = picks if len(picks) > 1 else np.array([0, len(crossings) - 1])
        pitch = np.diff(picks) / np.diff(crossings[picks]) * self.rate / 2
        values: Real = np.exp(np.interp(times, (crossings[picks[1:]] + crossings[picks[:-1]]) / 2, np.log(pitch)))
        return values

    @property
    def band_hz(self) -> Band:
        """Where the estimate holds, or else all."""
        return (self.estimate and self.estimate.band_hz) or (0.0, self.rate / 2)

    @cached_property
    def start(self) -> int:
        """Where the answer to the first repeat begins."""
        estimate, capture = self.estimate, self.capture
        if estimate and estimate.onset_s is not None and not estimate.referenced:
            zero_s = capture.played.start_s - capture.recording.start_s
            return round((estimate.onset_s + zero_s) * self.rate) + self.layout.start
        samples, size = self.samples[self.heard[0]], fast_length(self.samples.shape[-1] + len(self.played))
        weights = fft.rfft(self.played, size).conj() * np.sqrt(fft.rfftfreq(size))
        lags = linear_lags(samples - samples.mean(), weights, len(self.played))
        return int(np.abs(lags).argmax()) - len(self.played) + self.layout.start

    def onset(self, channel: int) -> int:
        """The same in one channel, which may lie metres from the first."""
        if not self.estimate or channel == self.loopback:
            return self.start
        response = self.estimate.response
        magnitude = np.abs(response.samples[channel])
        own_s = response.start_s + int(np.argmax(magnitude > 0.2 * magnitude.max())) / self.rate
        base_s = 0.0 if self.estimate.referenced else self.estimate.onset_s
        return self.start if base_s is None else self.start + round((own_s - base_s) * self.rate)

    def decay(self, channel: int) -> Signal:
        """A channel's response up to where it meets its noise, so that it explains the signal and little else."""
        assert self.estimate
        response = self.estimate.response
        samples, size = response.samples[channel], min(self.frames.size, response.length // 16 + 1)
        power = np.mean(in_blocks(samples, size) ** 2, axis=-1)
        peak = int(power.argmax())
        quiet = power < 2 * np.median(power[peak + (len(power) - peak) // 2 :]) + 1e-14 * power[peak]
        first = max(np.flatnonzero(quiet[:peak]), default=0) * size
        stop = (peak + 2 + round(1.3 * int(quiet[peak:].argmax()))) * size
        return Signal(samples[first:stop], self.rate, response.start_s + first / self.rate)

    def source(self) -> Signal:
        """What the response is relative to."""
        if self.estimate and self.estimate.referenced and self.capture.reference:
            return self.capture.reference
        return Signal(self.played, self.rate, self.capture.played.start_s)

    def predicted(self, channel: int) -> Real:
        """The recording as that response would make it. The loopback has no response, and gets zeros."""
        if not self.estimate or channel == self.loopback:
            return np.zeros(self.samples.shape[-1])
        if channel not in self._predictions:
            if len(self._predictions) >= _KEPT:
                self._predictions.popitem()
            decay, source = self.decay(channel), self.source()
            first = round((self.capture.recording.start_s - source.start_s - decay.start_s) * self.rate)
            whole = convolve(source.samples[0], decay.samples[0])
            self._predictions[channel] = excerpt(whole, first, first + self.samples.shape[-1])
        return self._predictions[channel]

    @cached_property
    def _predictions(self) -> dict[int, Real]:
        return {}

    def repeats(self, start: int, length: int) -> list[int]:
        """The starts of the repeats that a recording of this length holds, nearly whole."""
        layout, spare = self.layout, self.layout.length // (2 if self.periodic else 10)
        starts = (start + index * layout.period for index in range(layout.count))
        return [at for at in starts if at >= -spare and at + layout.length - spare <= length]

    def sign(self, index: int) -> int:
        """The polarity of a repeat."""
        return -1 if self.layout.alternating and index % 2 else 1

    def name(self, channels: set[int]) -> str:
        """Channels as a user counts them."""
        numbers = [str(n + 1) for n in sorted(channels) if n != self.loopback]
        names = [f"channel{'s' * (len(numbers) > 1)} {', '.join(numbers)}"] * bool(numbers)
        return " and ".join(names + ["the reference"] * (self.loopback in channels))


BLOCK = 10  # frames
_LEAD_S = 0.05
_AHEAD_S = 0.15


@dataclass(frozen=True)
class Stack:
    """Rows of `length` samples from `starts`. The first `overlap` of each are also the end of the row before."""

    frames: Frames
    samples: Real
    starts: list[int]
    signs: list[int]
    length: int
    overlap: int
    ahead: int  # from here a sweep's bass may ring ahead of the next repeat, which the last lacks

    def cut(self, samples: Real) -> Real:
        """The rows of any signal on the recording's axis, all in one polarity and without their offset."""
        rows = np.array([samples[at : at + self.length] for at in self.starts])
        upright: Real = (rows - rows.mean()) * np.array(self.signs)[:, None]
        return upright

    @cached_property
    def rows(self) -> Real:
        """(repeats, samples)."""
        return self.cut(self.samples)

    @cached_property
    def spectra(self) -> Complex:
        """(repeats, frames, bins). The frames that see the cut at either end are empty."""
        spectra = self.frames.spectra(self.rows)
        spectra[:, 0] = spectra[:, -2:] = 0
        spectra[:, self.ahead // self.frames.hop :, : self.frames.edges[2]] = 0
        return spectra

    def pasted(self, changes: Real) -> Real:
        """Changes to the rows, on the recording's axis."""
        out = np.zeros(len(self.samples))
        for index, (at, sign, change) in enumerate(zip(self.starts, self.signs, changes, strict=True)):
            skip = self.overlap // 2 * bool(index)  # each row is blind at its very ends
            out[at + skip : at + self.length] = sign * change[skip:]
        return out


def stack_of(scene: Scene, channel: int, samples: Real) -> Stack | None:
    """Those that the estimator averages, if two or more were recorded."""
    layout, frames, start = scene.layout, scene.frames, scene.onset(channel)
    starts = [at for at in scene.repeats(start, len(samples)) if at != start or not scene.periodic]
    if len(starts) < 2:
        return None
    lead = (
        layout.period // 8 if scene.periodic else min((layout.period - layout.length) // 4, round(_LEAD_S * scene.rate))
    )
    first = max(-lead - min(2 * BLOCK * frames.hop, layout.period // 4), -starts[0])
    stop = layout.period - lead + min(3 * frames.hop, lead)
    if not scene.periodic:  # what the recording's start has cut from the front is taken from the back
        stop = max(stop, min(first + layout.period + 2 * BLOCK * frames.hop, layout.period - lead // 5))
    if not scene.periodic and layout.period - layout.length < (spare := round(_LEAD_S * scene.rate)):
        # With no gap, the outer repeats differ from the others at their ends.
        first, stop = max(spare, -starts[0]), layout.period - spare
    stop = min(stop, len(samples) - starts[-1])
    if stop - first < 8 * frames.hop:
        return None
    signs = [scene.sign((at - start) // layout.period) for at in starts]
    ahead = stop if scene.periodic else max(layout.period - round(_AHEAD_S * scene.rate), layout.length)
    overlap = max(stop - first - layout.period, 0)
    return Stack(frames, samples, [at + first for at in starts], signs, stop - first, overlap, ahead - first)
