"""The interaural cross-correlation coefficient (ISO 3382-1, annex B)."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...core.arrays import Real, excerpt
from ...core.fourier import fast_length
from .envelope import Unsupported
from .filterbank import Filter
from .measures import LEAST_RANGE_DB, MARGIN_DB, Band
from .onset import LEAD_S
from .uncertainty import NORMAL, Interval, independent_steps

IACC = ("iacc_early", "iacc_late", "iacc")
_EARLY_S = 0.08
_LAG_S = 0.001
_GROUP_HZ = 10.0  # bins this close turn alike within the lags, to 0.03 radians
_ENOUGH_DB = 30.0  # of the late decay
_NOISE_SHARE = 0.05


def iacc(name: str, samples: Real, rate: int, onset: int, ears: Sequence[Band]) -> float:
    """One of `IACC`, timed from the earlier ear's `onset`. The late sound ends 10 dB above the noise."""
    for ear in ears:
        ear.require_range(LEAST_RANGE_DB)
    start_s, stop_s = _span_s(name, ears)
    for ear in ears:
        if name == "iacc_late" and (ear.late_range_db(_EARLY_S) < LEAST_RANGE_DB or stop_s <= start_s):
            raise Unsupported("the late sound is too near the noise or the end")
        if ear.decay.noise_per_s * (stop_s - start_s) > _NOISE_SHARE * _energy(name, ear):
            raise Unsupported("noise would change the correlation")
    part = excerpt(samples, onset + round(start_s * rate), onset + round(stop_s * rate) + 1)
    return _largest_correlation(part, rate, ears[0].filter)


def iacc_interval(name: str, value: float, ears: Sequence[Band]) -> Interval:
    """Noise scatters the correlation, and lowers it by its share of the energy. It also hides the decay's end."""
    (start_s, stop_s), decay = _span_s(name, ears), ears[0].decay
    independent_s, rest = independent_steps(ears[0]) * decay.step_s, max(1 - value**2, 0)
    left, right = (ear.decay.noise_per_s / _energy(name, ear) for ear in ears)
    variance = (rest * (left + right) + left * right * (stop_s - start_s)) * independent_s / 2
    centre = value * (1 + (left + right) * (stop_s - start_s) / 2)
    if name != "iacc_early":
        late = float(np.interp(_EARLY_S, decay.times_s, decay.remaining)) * 10 ** (-_ENOUGH_DB / 10)
        hidden = max(float(np.interp(stop_s, decay.times_s, decay.remaining)) - late, 0) / _energy(name, ears[0])
        # That is diffuse sound, which correlates as the late sound does: from not at all to as much as the rest.
        variance += hidden**2 * (rest**2 * independent_s / decay.constant_s / 4 + rest * value**2 / 8)
        centre -= hidden * value * rest / 2
    reach = NORMAL * math.sqrt(variance)
    return max(min(centre - reach, value), 0), min(max(centre + reach, value), 1)


def _span_s(name: str, ears: Sequence[Band]) -> tuple[float, float]:
    stop_s = _EARLY_S if name == "iacc_early" else max(min(_end_s(ear) for ear in ears), _EARLY_S)
    return _EARLY_S if name == "iacc_late" else -LEAD_S, stop_s


def _energy(name: str, ear: Band) -> float:
    early, late = ear.early_and_late(_EARLY_S)
    return {"iacc_early": early, "iacc_late": late, "iacc": early + late}[name]


def _end_s(ear: Band) -> float:
    decay = ear.decay
    late = float(np.interp(_EARLY_S, decay.times_s, decay.remaining))
    least = max(late * 10 ** (-_ENOUGH_DB / 10), decay.tail * 10 ** (MARGIN_DB / 10))
    return float(decay.times_s[np.argmax(decay.remaining <= least)])


def _largest_correlation(pair: Real, rate: int, band: Filter) -> float:
    """max |sum l(t) r(t + lag)| / sqrt(sum l^2 sum r^2) in a band, from the cross-spectrum, between samples too."""
    peaks = np.abs(pair).max(axis=1, keepdims=True)
    if not peaks.all():
        raise Unsupported("one channel is silent at that time")
    size = fast_length(pair.shape[1] + math.ceil((band.ringing_s + 2 * _LAG_S) * rate))
    bins, gains = band.gains(size, rate)
    left, right = fft.rfft(pair / peaks, size)[:, bins] * gains
    group = max(int(_GROUP_HZ * size / rate), 1)
    cross = np.add.reduceat(left.conj() * right, np.arange(0, len(left), group))
    first_hz, spacing_hz = (bins.start + (group - 1) / 2) * rate / size, group * rate / size
    # 48 lags to a cycle miss a peak by 0.2 % at most.
    count = fast_length(max(math.ceil(48 * max(band.high_hz, 1 / _LAG_S) / spacing_hz), len(cross)))
    reach = round(_LAG_S * count * spacing_hz)
    lags = np.arange(-reach, reach + 1)
    turns = np.exp(2j * np.pi * first_hz * lags / (count * spacing_hz))
    correlation = (fft.ifft(cross, count, norm="forward")[lags] * turns).real
    return min(float(np.abs(correlation).max() / (np.linalg.norm(left) * np.linalg.norm(right))), 1.0)
