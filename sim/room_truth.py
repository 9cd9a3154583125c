"""The true room parameters of ISO 3382-1, by a plain computation on a whole, noiseless impulse response.

They judge `analysis.room_parameters`, and so share no code with it. The standard leaves open the band filters, the
search for the onset and the points of the line fit, so those follow the same rules here, coded separately. All else is
the definition: with h the band's analytic impulse response, the decay curve is the sum of |h|^2 from t to the end.

A value that the response does not define, such as the reverberation time of a wire, is absent with a reason.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..core import Signal
from ..core.arrays import Complex, Real, excerpt, fades, power_db, ramp
from ..core.fourier import fast_length

Values = dict[str, float | str]  # by a parameter's name, its value or the reason why it has none

_EVALUATION_RANGES_DB = {"edt_s": (0, -10), "t20_s": (-5, -25), "t30_s": (-5, -35)}
_MONAURAL = (*_EVALUATION_RANGES_DB, "c50_db", "c80_db", "d50", "ts_s", "range_db")
_BINAURAL = ("iacc_early", "iacc_late", "iacc")
_RINGING = "the band filter rings about as long as the decay"
_NOMINAL_CENTRES = (10, 12.5, 16, 20, 25, 31.5, 40, 50, 63, 80)  # of the third octaves in one decade
_PRE_ONSET_S = 0.005  # kept before the onset, for the rise of a band-limited direct sound
_STOPBAND_GAIN = 1e-4  # a filter ends at -80 dB
_MARGIN_DB = 10.0  # between the end of the decay and the lowest level that a parameter uses
_MIN_RANGE_DB = 20.0  # any parameter needs so much decay: what is missing is then 1 % of the energy
_MIN_IN_BAND_SHARE = 0.2  # of the energy must come from between the band's edges, or the decay is a neighbour's
_MIN_RINGING_RATIO = 1.5  # a reverberation time under this multiple of the filter's is in part the filter's
_RINGING_DEPTH_DB = 60.0  # the whole decay must outlast the filter's down to this depth, or the band has no values
_MIN_FIT_STEPS = 4  # a curve that crosses the evaluation range in fewer steps jumps through it
_MIN_UPPER_SHARE = 0.1  # of the fitted time must lie in the upper half of the range. A straight decay has 0.5
_MIN_FITTED_FALL = 0.25  # of the range, by which the line must fall. Otherwise the curve is flat between two jumps
_MIN_R_SQUARED = 0.7  # of the line fit, below which no single reverberation time describes the curve
_END_RATIO = 1e-15  # a response has ended once this share of its energy is left, which may be rounding errors
_FLOOR_RATIO = 2.0  # a tail that falls by less than 3 dB in a fifth of the response's length is a floor of noise
_MAX_LAG_S = 0.001  # between the ears, as in annex B
_LAGS_PER_CYCLE = 48  # at the band's top. The nearest lag is then within 0.2 % of a peak's height


class TrueRoom(NamedTuple):
    """The nominal band centres, each channel's onset on the response's time axis, and `values[channel][band]`."""

    bands_hz: tuple[float, ...]
    onsets_s: tuple[float | None, ...]
    values: list[list[Values]]


class _Band:
    """Band n of IEC 61260, around 10^(n / 10) Hz, as a zero-phase Butterworth filter with an order for each 18 Hz."""

    def __init__(self, number: int, per_octave: int) -> None:
        self.nominal_hz = float(_NOMINAL_CENTRES[number % 10] * 10 ** (number // 10 - 1))
        self.low_hz = 10 ** (number / 10 - 0.15 / per_octave)
        self.high_hz = 10 ** (number / 10 + 0.15 / per_octave)
        self.width_hz = self.high_hz - self.low_hz
        self.order = min(max(round(self.width_hz / 18), 4), 14)
        self.ringing_s = math.log(1000) / (math.pi * self.width_hz * math.sin(math.pi / 2 / self.order))  # for 60 dB

    def gains(self, hz: Real, rate: int) -> Real:
        """Return the filter's gain at each frequency. A skirt that would cross the Nyquist frequency is faded out."""

        def butterworth(hz: Real) -> Real:
            detuning = (hz - self.low_hz * self.high_hz / hz.clip(1e-3)) / self.width_hz
            return np.asarray((1 + detuning ** (2 * self.order)) ** -0.5 - _STOPBAND_GAIN).clip(0)

        if not butterworth(np.array(rate / 2)):
            return butterworth(hz)
        return butterworth(hz) * ramp((rate / 2 - hz) / max(rate / 2 - self.high_hz, 0.05 * self.width_hz))


def true_room_parameters(response: Signal, per_octave: int = 1) -> TrueRoom:
    """Compute the parameters of each channel in every band that lies below the Nyquist frequency.

    Parameters
    ----------
    response : Signal
        A rig's true impulse response. Exactly two channels also count as the ears of a head.
    per_octave : {1, 3}
        Octaves from 63 Hz, or third octaves from 50 Hz.

    Returns
    -------
    TrueRoom
        The values, under the names that room.csv has.
    """
    rate = response.rate
    bands = [_Band(number, per_octave) for number in (range(18, 44, 3) if per_octave == 1 else range(17, 44))]
    bands = [band for band in bands if band.high_hz <= rate / 2]
    onsets = [_onset(samples, rate) for samples in response.samples]
    values = [_channel(samples, onset, rate, bands) for samples, onset in zip(response.samples, onsets, strict=True)]
    if response.channels == 2:
        first = min((onset for onset in onsets if onset is not None), default=0)
        for band, left, right in zip(bands, *values, strict=True):
            correlations = _interaural(response, first, band, (left, right))
            left.update(correlations)
            right.update(correlations)
    onsets_s = tuple(None if onset is None else response.start_s + onset / rate for onset in onsets)
    return TrueRoom(tuple(band.nominal_hz for band in bands), onsets_s, values)


def _onset(samples: Real, rate: int) -> int | None:
    """Return the index at which a response starts, or None if it is silent.

    That is the first sample within 20 dB of the peak, in the 50 ms up to the first within 10 dB, itself in the 0.3 s
    up to the peak.
    """
    magnitude = np.abs(samples)
    onset = int(magnitude.argmax())
    if not (peak := magnitude[onset]):
        return None
    for level_db, search_s in ((-10, 0.3), (-20, 0.05)):
        start = max(onset - round(search_s * rate), 0)
        onset = start + int(np.argmax(magnitude[start:] >= peak * 10 ** (level_db / 20)))
    return onset


def _channel(samples: Real, onset: int | None, rate: int, bands: list[_Band]) -> list[Values]:
    """Return one channel's parameters in each band. If no band has a reverberation time, it is no room's response."""
    if onset is None:
        return [dict.fromkeys(_MONAURAL, "the channel is silent") for _ in bands]
    margin = round(_PRE_ONSET_S * rate)
    samples = excerpt(samples, onset - margin, len(samples)) / np.abs(samples).max()
    samples *= fades(len(samples), margin // 2, 0)
    remaining = _backward_sum(samples**2)
    length = np.count_nonzero(remaining[margin:] > _END_RATIO * remaining[0])
    values = [_in_band(samples[: margin + length], margin, rate, band) for band in bands]
    if all(isinstance(each[name], str) for each in values for name in _EVALUATION_RANGES_DB):
        return [dict.fromkeys(_MONAURAL, "no band has a decay time") for _ in bands]
    return values


def _in_band(samples: Real, onset: int, rate: int, band: _Band) -> Values:
    """Return the monaural parameters in one band, of a response that starts at the index `onset`.

    For clarity the response is cut before it is filtered (A.3.4), so that no ringing crosses the time limit.
    """
    padding = math.ceil(band.ringing_s * rate)
    size = fast_length(len(samples) + 2 * padding)
    hz = fft.rfftfreq(size, 1 / rate)
    gains = band.gains(hz, rate)

    def filtered(part: Real) -> Complex:
        return np.asarray(fft.rfft(np.pad(part, (padding, 0)), size) * gains)

    spectrum = filtered(samples)
    if _energy(spectrum[(hz >= band.low_hz) & (hz < band.high_hz)]) <= _MIN_IN_BAND_SHARE * _energy(spectrum):
        return dict.fromkeys(_MONAURAL, "the band holds little but what leaks from its neighbours")
    power = np.abs(fft.ifft(spectrum, size, norm="ortho")) ** 2
    start = padding + onset
    power, range_db = _without_floor(power, start, padding + len(samples))
    if range_db < _MIN_RANGE_DB:
        return dict.fromkeys(_MONAURAL, _too_little_range(range_db, _MIN_RANGE_DB)) | {"range_db": range_db}
    curve_db, step_s = _decay_curve(power, start, rate, np.count_nonzero(gains) * rate / size)
    depth_db = min(range_db, _RINGING_DEPTH_DB)
    if np.count_nonzero(curve_db > -depth_db) * step_s < _MIN_RINGING_RATIO * band.ringing_s * depth_db / 60:
        return dict.fromkeys(_MONAURAL, _RINGING)
    values: Values = {
        name: _decay_time_s(curve_db, step_s, limits_db, range_db, band.ringing_s)
        for name, limits_db in _EVALUATION_RANGES_DB.items()
    }
    total = float(power.sum())
    floor = _energy(spectrum) - total
    early_parts = [filtered(samples[: onset + round(limit_s * rate)]) for limit_s in (0.05, 0.08)]
    energies = [(_energy(part), max(_energy(spectrum - part) - floor, 0)) for part in early_parts]
    for name, (early, late) in zip(("c50_db", "c80_db"), energies, strict=True):
        has_late_sound = power_db(late / total) > _MARGIN_DB - range_db
        values[name] = power_db(early / late) if has_late_sound else "there is too little late sound"
    centre_s = float(power @ (np.arange(size) - start)) / total / rate
    return values | {"d50": energies[0][0] / sum(energies[0]), "ts_s": centre_s, "range_db": range_db}


def _without_floor(power: Real, start: int, stop: int) -> tuple[Real, float]:
    """Return a band's power without any floor of noise, and its decay range in dB. It sounds from `start` to `stop`.

    A rig may hold a measured response, whose noise is no part of the room. If the end is level, its mean power is
    subtracted, and the decay is cut where a fiftieth of the length first comes within 1 dB of it. The decay range is
    the fall of the curve up to a tenth before the end, or up to where the decay's power equals the floor.
    """
    tenth = max((stop - start) // 10, 1)
    earlier, floor = (power[start + n * tenth : start + (n + 2) * tenth].mean() for n in (5, 7))
    last = start + 9 * tenth
    if earlier < _FLOOR_RATIO * floor:
        block = max(tenth // 5, 1)
        blocks = power[start : start + 9 * tenth // block * block].reshape(-1, block).mean(axis=-1)
        last, end = (start + block * int(np.argmax(blocks < ratio * floor)) for ratio in (2, 1.25))
        index = np.arange(len(power))
        power = np.where(index < end, power - floor * (index >= start), 0)
        time_constant = (last - start) / max(math.log(blocks.max() / floor), 1)
        return power, power_db(power.sum() / (floor * max(time_constant, 1)))
    return power, -power_db(max(power[last:].sum() / power.sum(), _END_RATIO))


def _decay_curve(power: Real, start: int, rate: int, span_hz: float) -> tuple[Real, float]:
    """Return the decay curve in dB at the points of the line fit, from the index `start`, and the time between them.

    A step is the largest power of two of samples within a millisecond. A band whose filter passes `span_hz` takes so
    many values a second, rounded up to a whole number in each step. The value at the onset stands for the time around
    it, so the curve begins half a value earlier, which is half a millisecond at most.
    """
    step = 2 ** max(math.floor(math.log2(rate / 1000)), 0)
    lead = step / math.ceil(1.01 * span_hz * step / rate) / 2
    remaining = _backward_sum(power) / power.sum()
    points = np.arange(start, len(power), step) - lead
    return power_db(np.interp(points, np.arange(len(power)) - 0.5, remaining)), step / rate


def _decay_time_s(
    curve_db: Real, step_s: float, limits_db: tuple[float, float], range_db: float, ringing_s: float
) -> float | str:
    """Return the time in which the least-squares line through the decay curve between two levels falls by 60 dB.

    The points at which the curve crosses the two levels count by their fraction of a step.
    """
    top_db, bottom_db = limits_db
    if range_db < _MARGIN_DB - bottom_db:
        return _too_little_range(range_db, _MARGIN_DB - bottom_db)
    steps = np.arange(np.argmax(curve_db <= top_db), np.argmax(curve_db < bottom_db))
    levels_db = curve_db[steps]
    abrupt = "the direct sound or one echo makes most of the fall"
    if len(steps) < _MIN_FIT_STEPS or (top_db and np.mean(levels_db > sum(limits_db) / 2) < _MIN_UPPER_SHARE):
        return abrupt
    first, last = np.interp([-top_db, -bottom_db], -curve_db[: steps[-1] + 2], np.arange(steps[-1] + 2))
    weights = np.r_[steps[0] - first, np.ones(len(steps)), last - steps[-1]]
    slope = float(np.polyfit(np.r_[first, steps, last], np.r_[top_db, levels_db, bottom_db], 1, w=weights**0.5)[0])
    if -slope * np.ptp(steps) < _MIN_FITTED_FALL * (top_db - bottom_db):
        return abrupt
    if (time_s := -60 / slope * step_s) < _MIN_RINGING_RATIO * ringing_s:
        return _RINGING
    if np.corrcoef(steps, levels_db)[0, 1] ** 2 < _MIN_R_SQUARED:
        return "the decay is far from a straight line"
    return time_s


def _interaural(response: Signal, onset: int, band: _Band, ears: tuple[Values, Values]) -> Values:
    """Return the interaural cross-correlations before and after 80 ms, and of the whole (annex B)."""
    limit = onset + round(0.08 * response.rate)
    start = onset - round(_PRE_ONSET_S * response.rate)
    stop = max(response.length, limit + 1)
    parts = (excerpt(response.samples, *span) for span in ((start, limit + 1), (limit, stop), (start, stop)))
    values: Values = {}
    for name, pair, needed in zip(_BINAURAL, parts, ("d50", "c80_db", "d50"), strict=True):
        reason = next((value for ear in ears if isinstance(value := ear[needed], str)), None)
        values[name] = reason or _peak_correlation(pair, response.rate, band)
    return values


def _peak_correlation(pair: Real, rate: int, band: _Band) -> float | str:
    """Return the largest magnitude of two channels' normalised cross-correlation in a band, within 1 ms of lag."""
    from scipy import signal  # slow to import

    size = fast_length(pair.shape[1] + math.ceil((band.ringing_s + 2 * _MAX_LAG_S) * rate))
    left, right = fft.rfft(pair, size) * band.gains(fft.rfftfreq(size, 1 / rate), rate)
    if not (scale := math.sqrt(_energy(left) * _energy(right))):
        return "one channel is silent at that time"
    lags = 2 * math.ceil(_LAGS_PER_CYCLE * max(band.high_hz * _MAX_LAG_S, 1)) + 1
    max_lag = _MAX_LAG_S * rate
    cross_spectrum = np.trim_zeros(left.conj() * right, "b")
    correlation = signal.zoom_fft(cross_spectrum, [-max_lag, max_lag], lags, fs=size, endpoint=True).real
    return float(np.abs(correlation).max() / scale)


def _too_little_range(range_db: float, needed_db: float) -> str:
    return f"the decay range is {math.floor(range_db)} dB and {needed_db:g} are needed"


def _backward_sum(power: Real) -> Real:
    return np.cumsum(power[::-1])[::-1]


def _energy(spectrum: Complex) -> float:
    return float(np.vdot(spectrum, spectrum).real)
