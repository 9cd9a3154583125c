"""The verdict on a unit: passed, failed or undecided, for each limit and in all.

A limit is passed if all that the measurement leaves possible lies within it, and failed if something surely lies
beyond. Anything else is undecided: a value within the noise of the limit, a band that is not valid, a quantity that the
unit lacks. A finding or another drive level then puts more in doubt, by the rules of `_doubts`.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...analysis.masks import Corners, Trace, correlation_peaks, fit_mask
from ...core.arrays import Real, power_db
from ...core.device import Code
from ...core.fourier import log_frequencies
from ..results.formatting import band_text, hz_text
from ..results.verdicts import LimitResult, UnitResult, Verdict, rank
from .distortion import distortion_trace
from .schema import (
    SMOOTHING,
    DelayLimit,
    DistortionLimit,
    Limit,
    LimitsFile,
    PolarityLimit,
    ResponseLimit,
    RoomLimit,
    RubAndBuzzLimit,
    SensitivityLimit,
)
from .units import POINTS_PER_OCTAVE, Lacking, Unit

LEVEL_TOLERANCE_DB = 0.25  # of the drive. It moves a third harmonic by 0.5 dB, a sixth of the allowance
_CLEAR_POLARITY = (
    0.85  # the opposite peak of a correlation is at most this share of the largest, in a band of an octave
)
_BURST_SPREAD_DB = 6.0  # by which a rattle's highest peak may exceed the level at which it recurs
_MAX_GAPS = 3  # that a reason names
_PLOTTED_BEYOND = 1.1  # a curve is kept up to this factor beyond its limit's ends

# These faults add noise or corrupt a known band, which the bounds allow for. So a failure elsewhere still holds.
_BOUNDED_FAULTS: tuple[Code, ...] = ("impulsive_noise", "interference", "low_snr", "modulation_noise", "time_aliasing")


@dataclass(frozen=True)
class Judged:
    """A unit's verdict, with the curves that were judged, by the number of their limit from 1."""

    result: UnitResult
    curves: dict[int, tuple[Real, Real]]


class _Doubt(NamedTuple):
    """A reason why no limit can be passed, and whether it could also be what made the unit fail."""

    reason: str
    explains_failure: bool


def judge(unit: Unit, limits: LimitsFile) -> Judged:
    """Test a unit against every table of a limits file.

    Parameters
    ----------
    unit : Unit
        What was measured.
    limits : LimitsFile
        What it must meet.

    Returns
    -------
    Judged
        The unit has failed if any limit has. It has passed only if all have.
    """
    doubts = list(_doubts(unit, limits))
    results = []
    curves: dict[int, tuple[Real, Real]] = {}
    for number, limit in enumerate(limits.limits, 1):
        try:
            result, curve = _judge_limit(unit, limit, limits.allow)
        except Lacking as lacking:
            result, curve = _result(limit, "undecided", reason=str(lacking)), None
        for doubt in doubts:
            is_excused = doubt.explains_failure and not isinstance(limit, PolarityLimit)
            if result.status == "passed" or (result.status == "failed" and is_excused):
                result = result.model_copy(update={"status": "undecided", "reason": doubt.reason})
        results.append(result)
        curves |= {number: curve} if curve and len(curve[0]) else {}
    worst = min(results, key=rank)
    verdict = UnitResult(
        name=unit.name, status=worst.status, worst=worst, limits=tuple(results), findings=unit.findings
    )
    return Judged(verdict, curves)


def unreadable(name: str, limits: LimitsFile, reason: str) -> Judged:
    """Return the verdict on a unit that could not be read, which is undecided on every limit."""
    results = tuple(_result(limit, "undecided", reason=reason) for limit in limits.limits)
    return Judged(UnitResult(name=name, status="undecided", worst=results[0], limits=results), {})


def _doubts(unit: Unit, limits: LimitsFile) -> Iterator[_Doubt]:
    """Yield what casts doubt on a whole measurement: another drive level, and its findings."""
    stated_db = limits.level_db
    if stated_db is not None and unit.level_db is not None and abs(unit.level_db - stated_db) > LEVEL_TOLERANCE_DB:
        yield _Doubt(f"it was driven at {unit.level_db:z.1f} dBFS, and the limits hold at {stated_db:z.1f} dBFS", True)
    for finding in unit.doubtful_findings(limits.allow):
        yield _Doubt(f"its measurement has the finding {finding.code}", finding.code not in _BOUNDED_FAULTS)


def _result(limit: Limit, status: Verdict, **facts: Any) -> LimitResult:
    return LimitResult(quantity=limit.label, channel=limit.channel, status=status, **facts)


def _judge_limit(unit: Unit, limit: Limit, allowed: Collection[str]) -> tuple[LimitResult, tuple[Real, Real] | None]:
    """Return the result of one limit and, for a limit curve, the frequencies and the levels that were held to it."""
    match limit:
        case ResponseLimit():
            trace = unit.response(limit.curve, limit.channel, limit.smoothing)
            return _judge_curve(limit, trace, limit.upper_db, limit.lower_db, floating=limit.floating)
        case DistortionLimit():
            return _judge_curve(limit, distortion_trace(unit, limit, allowed)[0], limit.upper_db, None)
        case SensitivityLimit():
            return _judge_value(limit, sensitivity_db(unit, limit), limit.min_db, limit.max_db, "dB"), None
        case DelayLimit():
            return _judge_value(limit, (unit.delay_s(limit.channel),) * 3, limit.min_s, limit.max_s, "s"), None
        case RoomLimit():
            return min((_judge_room(unit, limit, hz) for hz in limit.bands_hz), key=rank), None
    assert isinstance(limit, PolarityLimit)
    return _judge_polarity(unit, limit), None


def _judge_curve(
    limit: Limit, trace: Trace, upper: Corners | None, lower: Corners | None, *, floating: bool = False
) -> tuple[LimitResult, tuple[Real, Real]]:
    """Judge a trace by a mask, and return the part of it that is to be plotted."""
    fit = fit_mask(trace, upper, lower, floating=floating)
    status: Verdict = "undecided"
    reason = None
    if fit.best_db < 0:
        status = "failed"
        if isinstance(limit, RubAndBuzzLimit):  # a louder click in the room must not stand for the rattle
            own_db = np.where(trace.level_db < trace.low_db + _BURST_SPREAD_DB, trace.level_db, trace.low_db)
            fit = fit_mask(trace._replace(level_db=own_db), upper, None)
    elif fit.unknown_hz:
        gaps = dict.fromkeys(" to ".join(dict.fromkeys(map(hz_text, gap))) for gap in fit.unknown_hz[:_MAX_GAPS])
        reason = f"it was not measured, or is not valid, at {' and '.join(gaps)}"
    elif fit.worst_db < 0:
        is_rub = isinstance(limit, RubAndBuzzLimit)
        reason = "the peak may be noise or a sound in the room" if is_rub else "noise could hide a failure"
    else:
        status = "passed"
    low_hz, high_hz = limit.span_hz or (0, 0)
    near = (trace.frequencies_hz > low_hz / _PLOTTED_BEYOND) & (trace.frequencies_hz < high_hz * _PLOTTED_BEYOND)
    curve = (trace.frequencies_hz[near], trace.shown_db[near] + fit.offset_db)
    if (shown := fit.measured) is None:
        return _result(limit, status, reason=reason), curve
    place = {"frequency_hz": shown.frequency_hz, "value": None if np.isnan(shown.level_db) else shown.level_db}
    return _result(limit, status, reason=reason, margin=shown.margin_db, unit="dB", **place), curve


def sensitivity_db(unit: Unit, limit: SensitivityLimit) -> tuple[float, float, float]:
    """Return the level of a response's mean power over a band, with its lower and its upper bound."""
    trace = unit.response(limit.curve, limit.channel, SMOOTHING).at(log_frequencies(*limit.band_hz, POINTS_PER_OCTAVE))
    if np.isnan(trace.level_db).any():
        raise Lacking(f"it was not measured, or is not valid, in all of {band_text(limit.band_hz)}")
    level_db, low_db, high_db = (power_db(float(np.mean(10 ** (column / 10)))) for column in trace[1:])
    return level_db, low_db, high_db


def room_value(unit: Unit, limit: RoomLimit, band_hz: float) -> tuple[float, float, float]:
    """Return a room parameter in one band, with the ends of its 95 % confidence interval."""
    room = unit.room(limit.bands, limit.channel)
    if band_hz not in room.bands_hz:
        raise Lacking(f"its sample rate is too low for the band of {hz_text(band_hz)}")
    cell = (limit.channel - 1, room.bands_hz.index(band_hz))
    columns = (room.values[limit.parameter], *room.intervals[limit.parameter])
    value, low, high = (float(column.filled(np.nan)[cell]) for column in columns)
    if np.isnan([value, low, high]).any():
        reason = room.reasons.get((limit.parameter, *cell), "its uncertainty is unknown")
        raise Lacking(f"it has no value at {hz_text(band_hz)}: {reason}")
    return value, low, high


def _judge_room(unit: Unit, limit: RoomLimit, band_hz: float) -> LimitResult:
    try:
        values = room_value(unit, limit, band_hz)
    except Lacking as lacking:
        return _result(limit, "undecided", reason=str(lacking))
    symbol = {"s": "s", "db": "dB"}.get(limit.parameter.partition("_")[2], "")
    return _judge_value(limit, values, limit.min, limit.max, symbol).model_copy(update={"frequency_hz": band_hz})


def _judge_value(
    limit: Limit, values: tuple[float, float, float], lowest: float | None, highest: float | None, symbol: str
) -> LimitResult:
    """Judge a value, which comes with its lower and its upper bound, by a lowest and a highest one."""
    value, low, high = values
    lowest = -np.inf if lowest is None else lowest
    highest = np.inf if highest is None else highest
    result = partial(_result, limit, margin=min(value - lowest, highest - value), unit=symbol, value=value)
    if high < lowest or low > highest:
        return result("failed")
    if low < lowest or high > highest:
        return result("undecided", reason="the limit lies within its error bar")
    return result("passed")


def _judge_polarity(unit: Unit, limit: PolarityLimit) -> LimitResult:
    positive, negative = np.abs(correlation_peaks(unit.phase_curve(limit.channel), limit.phase_deg))
    if min(positive, negative) >= _CLEAR_POLARITY * max(positive, negative):
        return _result(limit, "undecided", reason="its phase fits either polarity about as well")
    if (negative > positive) == limit.inverted:
        return _result(limit, "passed")
    return _result(limit, "failed", reason="it is not inverted" if limit.inverted else "it is inverted")
