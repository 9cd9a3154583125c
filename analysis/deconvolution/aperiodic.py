"""Circular deconvolution of a sweep, as an analyser with one fixed transform does it.

Channels that answer later than the first to do so.

The estimator for stimuli that start and end in silence, such as sweeps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...core import Capture, Finding, Signal
from ...core.arrays import Band, Complex, Real, excerpt, fades
from ...core.fourier import fast_length
from ...core.limits import check_size
from ..dsp.delay import measure_drift
from ..dsp.peaks import first_of_run, separate_responses
from ..estimate import Estimate
from .inverse import linear_lags
from .windowing import Arrival, Window, arrival_in, assemble, cut_decay, extra_responses, find_arrival, valid_band

_LONGEST_LEAD_S = 0.4
_BLOCK_S = 0.02
_KEPT_WHOLE = 2**24  # samples in all channels
_TRUNCATED_TOLERANCE = 0.05


@dataclass(frozen=True)
class Burst:
    """One sweep or other burst, how it repeats, and how to undo it. Times are in samples."""

    samples: Real
    inverse: Callable[[int], Complex]  # the inverse filter on the bins of a transform of this size
    band_hz: Band
    octave: float  # how far the second harmonic lands ahead of the response
    keep: int  # how much to keep after the peak, unless the decay lasts longer
    repeats: int = 1
    period: int = 0
    remove_dc: bool = True
    prelude: int = 0  # the length of another signal that is played before the first


def sounding(samples: Real, share: float = 1e-6) -> tuple[int, int]:
    """The range that holds all but a `share` of the energy at each end."""
    energy = np.cumsum(samples**2)
    first, last = np.searchsorted(energy, [share * energy[-1], (1 - share) * energy[-1]])
    return int(first), int(last) + 1


def estimate_transient(capture: Capture, burst: Burst) -> Estimate:
    """Deconvolve linearly, average the repeats, and cut the linear response away from the harmonics before it."""
    recording, rate = capture.recording.samples, capture.recording.rate
    length, origin = recording.shape[-1], len(burst.samples)  # index `origin` of the lags is time zero
    first, last = sounding(burst.samples)
    lead = max(16, round(min(0.7 * burst.octave, _LONGEST_LEAD_S * rate)))
    cycle = rate / burst.band_hz[1]
    check_size("the deconvolution", length + origin)
    inverse = burst.inverse(fast_length(max(length, origin) + origin + lead))

    def lags_of(samples: Real) -> Real:
        return linear_lags(samples - dc_offset(samples[None])[0] if burst.remove_dc else samples, inverse, origin)

    # The whole deconvolution is twice the recording's size, so of many channels only what is needed is kept.
    kept = [lags_of(samples) for samples in recording] if recording.size <= _KEPT_WHOLE else []
    guide = int(np.argmax([max(lags.max(), -lags.min()) for lags in kept or map(lags_of, recording)]))
    guiding = kept[guide] if kept else lags_of(recording[guide])
    anchor, others = _locate(guiding, recording[guide], burst, max(round(0.9 * (last - first)), rate // 2), lead)
    copies = [anchor + index * burst.period for index in range(burst.repeats)]
    whole = [at for at in copies if at - origin + first >= -4 and at - origin + last <= length + 4] or copies[:1]
    # Up to where the response is ours alone, and up to where every frequency of it was recorded.
    limit = min(
        [length + origin - whole[-1], *(at - anchor - (last - first) - burst.prelude for at in others if at > anchor)]
    )
    if burst.repeats > 1:
        limit = min(limit, burst.period - (last - first) // 2)
    limit = max(limit, 2 * lead)
    complete = min(limit, length + origin - last - whole[-1])

    reach = min(max(last - first, 2 * lead), rate)  # how much earlier another channel's peak is looked for
    back = reach + 2 * lead
    mean, uncut = np.zeros((len(recording), back + limit)), []
    for row, lags in zip(mean, kept or map(lags_of, recording), strict=True):
        for at in whole:
            row += excerpt(lags, at - back, at + limit)
        row /= len(whole)
        uncut.append(excerpt(lags, whole[-1] - back, whole[-1] + min(limit, complete + rate)))
    zero = anchor - origin - back  # the time of the mean's first sample
    arrivals = [find_arrival(channel, back - reach, back + limit, lead, cycle) for channel in mean]
    heard = [arrival for arrival in arrivals if arrival.present] or [Arrival(back, back, 0, 0)]
    latest = max(arrival.peak for arrival in heard)
    decays = [_decay_end(row, arrival, rate) for row, arrival in zip(mean, arrivals, strict=True) if arrival.present]
    end = max(min(latest + burst.keep, back + complete), latest + lead // 4, *decays)
    start, stop = min(arrival.onset for arrival in heard) - lead, min(end + lead, back + limit)
    window = Window(start, stop, lead * 7 // 8, min(lead, max(stop - latest, 0) // 2))
    response = window.cut(mean)

    quiet = min(stop - window.fade_out, back + complete)
    tail = (zero + quiet - (quiet - latest) // 4, zero + quiet) if quiet - latest > _BLOCK_S * rate else None
    around_peak = window.shifted(-arrivals[guide].peak if arrivals[guide].present else -back)
    wire = around_peak.cut(linear_lags(excerpt(burst.samples, 0, max(length, origin)), inverse, origin), origin)
    band_hz = valid_band(wire, around_peak.start, rate, burst.band_hz)

    findings, drift_ppm = extra_responses([at - origin for at in others], anchor - origin, rate), None
    recorded = (origin - whole[0], length + origin - whole[0])  # the part of the burst that the recording covers
    if band_hz and (recorded[0] > first + 4 or recorded[1] < last - 4):
        band_hz, finding = _truncated(burst, inverse, recorded, around_peak, band_hz, rate)
        findings += finding
    elif len(whole) < burst.repeats:
        message = f"only {len(whole)} of {burst.repeats} repeats were recorded whole, and averaged. Record "
        findings.append(Finding("truncated", message + ("for longer" if whole[0] == anchor else "from earlier")))
    elif band_hz:
        cut = back + min(complete, limit - window.fade_out)
        if cut < stop:
            findings += cut_decay(uncut, arrivals, cut, lead, rate, band_hz[1], repeated=complete == limit)
    if len(whole) > 1:
        one, other = (window.cut(guiding, at - back) for at in (whole[0], whole[-1]))
        drift_ppm, drifting = measure_drift(one, other, whole[-1] - whole[0], whole[-1] - whole[0] + last - first)
        findings += drifting
    arrivals = [arrival.shifted(zero) for arrival in arrivals]
    return assemble(
        capture,
        response,
        window.shifted(zero),
        arrivals,
        band_hz=band_hz,
        tail=tail,
        drift_ppm=drift_ppm,
        findings=findings,
    )


def dc_offset(recording: Real) -> Real:
    """Each channel's mean in its quietest tenth. The mean of the whole would include the sweep's own."""
    size = max(recording.shape[-1] // 10, 1)
    tenths = recording[:, recording.shape[-1] % size :].reshape(len(recording), -1, size)
    quietest = tenths[np.arange(len(recording)), tenths.var(axis=-1).argmin(axis=-1)]
    offsets: Real = np.average(quietest, axis=-1, weights=np.hanning(size + 2)[1:-1], keepdims=True)
    return offsets


def _locate(lags: Real, samples: Real, burst: Burst, spacing: int, lead: int) -> tuple[int, list[int]]:
    """The peak of the first response, and the peaks of those that are not among its repeats."""
    found = separate_responses(lags, spacing, lead)
    if burst.prelude:  # the end of a tone in it can pass for a faint response
        top = first_of_run(lags, burst.period, burst.repeats)
        found = [at for at in found if not top - burst.prelude - len(burst.samples) < at < top - lead]
    if burst.repeats == 1:
        return (found[0], found[1:]) if found else (int(np.abs(lags).argmax()), [])
    anchor = first_of_run(lags, burst.period, burst.repeats)
    last = anchor + (burst.repeats - 1) * burst.period
    # A recording that starts late lacks the first repeats. It is then silent where the last would have to begin.
    while anchor < len(burst.samples) + burst.period and _is_silent(samples, last - len(burst.samples), burst):
        anchor, last = anchor - burst.period, last - burst.period
    return anchor, [at for at in found if not anchor - spacing < at < last + spacing]


def _is_silent(samples: Real, start: int, burst: Burst) -> bool:
    """Whether what was recorded of a repeat from `start` lies far below the same part of the one before."""
    stop = min(start + len(burst.samples), len(samples))
    start = max(start, burst.period)
    if stop - start < len(burst.samples) // 20:
        return False
    return bool(samples[start:stop].var() < 0.05 * samples[start - burst.period : stop - burst.period].var())


def _decay_end(response: Real, arrival: Arrival, rate: int) -> int:
    """Somewhat past the last block that stands 10 dB above the noise, and within 110 dB of the peak."""
    size = max(round(_BLOCK_S * rate), 16)
    after = response[arrival.peak :]
    power = np.mean(excerpt(after, 0, math.ceil(len(after) / size) * size).reshape(-1, size) ** 2, axis=-1)
    loud = np.flatnonzero(power > max(10 * arrival.noise**2, 1e-11 * arrival.height**2))
    return arrival.peak + (round(1.3 * size * (int(loud[-1]) + 1)) if len(loud) else 0)


def _truncated(
    burst: Burst, inverse: Complex, recorded: tuple[int, int], window: Window, band_hz: Band, rate: int
) -> tuple[Band | None, list[Finding]]:
    """The band that is still valid when the recording covers only a part of the burst."""
    times = np.arange(len(burst.samples))
    part = np.where((times >= recorded[0]) & (times < recorded[1]), burst.samples, 0)
    wire = window.cut(linear_lags(excerpt(part, 0, 2 * len(inverse) - 2 - len(part)), inverse, len(part)), len(part))
    left = valid_band(wire, window.start, rate, band_hz, _TRUNCATED_TOLERANCE)
    if left == band_hz:
        return band_hz, []
    first, last = sounding(burst.samples)
    lost = [f"the first {(recorded[0] - first) / rate:.3g} s"] * (recorded[0] > first)
    lost += [f"the last {(last - recorded[1]) / rate:.3g} s"] * (recorded[1] < last)
    valid = f"The response holds from {left[0]:.0f} to {left[1]:.0f} Hz only" if left else "No band is unharmed"
    message = f"the recording misses {' and '.join(lost)} of the stimulus. {valid}. Record from earlier and for longer"
    return left, [Finding("truncated", message)]


_HARMLESS = 1 / 16  # of the lead


def with_own_leads(estimate: Estimate) -> Estimate:
    """A burst's response, in which each channel fades in only as long before its onset as the earliest does.

    All were cut by one window. Further ahead in a late channel lie its harmonics, which would ripple its response.
    """
    response = estimate.response
    heard = [n for n in range(response.channels) if n + 1 not in estimate.silent_channels]
    if len(heard) < 2 or estimate.band_hz is None:
        return estimate
    onsets = {n: arrival_in(response, n, estimate.band_hz).onset for n in heard}
    lead = min(onsets.values())
    if not (late := {n: onset - lead for n, onset in onsets.items() if onset - lead > _HARMLESS * lead}):
        return estimate
    samples, shared = response.samples.copy(), fades(response.length, lead * 7 // 8, 0)
    for n, by in late.items():
        samples[n] *= excerpt(shared, -by, response.length - by) / np.maximum(shared, 1e-300)
    return replace(estimate, response=Signal(samples, response.rate, response.start_s))


def circularly(linear: Estimate, capture: Capture, burst: Burst) -> Estimate:
    """One period of the sweep with its gap, from just before the onset. What lay before that has wrapped to the end."""
    if linear.onset_s is None:
        return linear
    recording, period = capture.recording, burst.period
    zero_s, rate = recording.start_s - capture.played.start_s, recording.rate
    start = round((linear.onset_s - zero_s) * rate) - min(round(burst.octave / 4), period // 16)
    samples = recording.samples - dc_offset(recording.samples) * burst.remove_dc
    # The answer to the last sweep's end belongs at the start, where a repeated sweep would have put it.
    periods = excerpt(samples, start, start + (burst.repeats + 1) * period).reshape(len(samples), -1, period)
    size = period * (
        1 + period % 2
    )  # the inverse filters take even sizes, and every other bin of twice the period serves
    inverse = burst.inverse(size)[:: size // period]
    response = fft.irfft(fft.rfft(np.sum(periods, axis=1) / burst.repeats) * inverse, period)
    start_s = zero_s + start / rate
    note = "The deconvolution was circular, so any distortion lies in the response's tail, and no harmonics were read."
    tail_s = start_s + period / 2 / rate, start_s + period * 15 / 16 / rate
    return replace(linear, response=Signal(response, rate, start_s), tail_s=tail_s, notes=(*linear.notes, note))
