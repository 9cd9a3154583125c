"""The estimator for a stimulus that comes without its parameters."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Capture, Signal
from ...core.arrays import Real, excerpt
from ...core.fourier import fast_length, rfft
from ..deconvolution.aperiodic import Burst, estimate_transient, sounding, with_own_leads
from ..deconvolution.inverse import excited_band, one_channel, regularised_inverse
from ..deconvolution.periodic import Cycles, estimate_periodic
from ..deconvolution.reference import against_last_channel, with_reference_channel
from ..deconvolution.repetition import period_of
from ..distortion.separation import Run
from ..distortion.sweep_model import recognise
from ..distortion.swept import with_harmonics
from ..estimate import Estimate

_KEEP_S = 1.0
_SPARE = 0.05  # of the last period may be missing: the periods that are averaged begin and end earlier than that


def estimate_response(capture: Capture, *, orders: int = 9) -> Estimate:
    """The response to any stimulus, by regularised division, and relative to the reference channel if there is one.

    Exact repeats in the stimulus are found and averaged. An exponential sweep also gives its harmonics up to `orders`.
    """
    if capture.reference is not None:
        return against_last_channel(estimate_response(with_reference_channel(capture), orders=orders))
    played, rate = one_channel(capture.played), capture.played.rate
    first, last = sounding(played)
    period = period_of(played[first:last])
    repeats = 1
    if period:
        own = sounding(played[first : first + period], 1e-3)[1]
        silence = period - own
        if silence < period // 30:
            unit = played[first : first + period]
            low, high = excited_band(unit)
            count = (last - first) / period
            whole = max(math.floor(count + _SPARE), 2)
            cycles = Cycles(unit[None], whole - 1, (low * rate, high * rate), first, unfinished=count > whole + _SPARE)
            return estimate_periodic(capture, cycles)
        repeats = round((last - first - own) / period) + 1
        played = excerpt(played, 0, first + own + silence // 2)
    low, high = band = excited_band(played[max(first - rate, 0) : last + rate])
    burst = Burst(
        played,
        partial(regularised_inverse, played, band=band),
        band_hz=(low * rate, high * rate),
        octave=_octave(played),
        keep=round(_KEEP_S * rate),
        repeats=repeats,
        period=period,
    )
    estimate = with_own_leads(estimate_transient(capture, burst))
    if orders < 2 or (glide := recognise(played, rate)) is None:
        return estimate
    alone = replace(capture, played=Signal(played, rate, capture.played.start_s))
    return with_harmonics(estimate, alone, Run(glide, repeats, period), orders)


def _octave(played: Real) -> float:
    """The samples that the stimulus takes for an octave if it is an exponential sweep, from its middle half."""
    spectrum = np.cumsum(np.abs(rfft(played, fast_length(len(played)))) ** 2)
    energy = np.cumsum(played**2)
    low, high = np.searchsorted(spectrum, [0.25 * spectrum[-1], 0.75 * spectrum[-1]])
    early, late = np.searchsorted(energy, [0.25 * energy[-1], 0.75 * energy[-1]])
    return float(late - early) / max(math.log2((high + 1) / (low + 1)), 0.01)
