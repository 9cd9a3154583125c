"""Assertions on measurements for a user's own tests.

They work with any test runner. When one fails, its message says what is wrong and where, which a bare `assert` on a
number cannot.
"""

import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import Estimate, Scores, score
from ..analysis.complex_error import best_delay_s, common_spectra
from ..core import Capture, Curve, InputError, Signal
from ..core.arguments import checks_signals
from ..core.arrays import Band, power_db
from ..core.errors import unknown_name
from .results.formatting import band_text, hz_text

__all__ = ["assert_no_findings", "assert_response_close", "assert_scores_below", "assert_within_limits"]

_EXPLAINED_POWER_RATIO = 4  # a gain and a delay explain an error if fitting them lowers it by over 6 dB


@checks_signals
def assert_response_close(actual: Estimate | Signal, expected: Signal, *, band_hz: Band, max_error_db: float) -> None:
    """Assert that an impulse response matches the expected one, in magnitude and phase.

    The complex error is 10 log10(sum |H - H0|^2 / sum |H0|^2) over the band, with no gain or delay fitted. A failure
    says whether a gain, a polarity or a delay would explain it.

    Parameters
    ----------
    actual : Estimate or Signal
        The measured impulse response, H.
    expected : Signal
        The true one, H0, on the same time axis.
    band_hz : tuple of float
        The lowest and the highest frequency to compare.
    max_error_db : float
        The largest complex error that passes. -40 dB is 1 %, which is about 0.09 dB or 0.6 degrees.
    """
    __tracebackhide__ = True
    response = actual.response if isinstance(actual, Estimate) else actual
    scores = score(Estimate(response), expected, band_hz=band_hz)
    if (error_db := scores.values.get("complex_error_db")) is None:
        raise AssertionError(f"There is no complex error, as {scores.absent['complex_error_db']}.")
    if not error_db <= max_error_db:
        head = f"The complex error from {band_text(band_hz)} is {error_db:.1f} dB, and may be {max_error_db:g} dB."
        raise AssertionError("\n".join([head, *_explain_error(response, expected, band_hz)]))


def assert_scores_below(scores: Scores, **limits: float) -> None:
    """Assert that each named metric is at most its limit. One that is absent or NaN fails.

    Parameters
    ----------
    scores : Scores
        The result of `analysis.score`.
    **limits : float
        The highest value that passes, by the metric's name, such as ``complex_error_db=-60``.
    """
    __tracebackhide__ = True
    if not limits:
        raise InputError("no limit was given. Name one, as in complex_error_db=-60")
    lines = []
    for name, limit in limits.items():
        if name in scores.absent:
            lines.append(f"{name} is absent, as {scores.absent[name]}.")
        elif name not in scores.values:
            raise unknown_name("metric", name, [*scores.values, *scores.absent])
        elif not scores.values[name] <= limit:
            lines.append(f"{name} is {scores.values[name]:.4g}, and may be {limit:g}.")
    if lines:
        raise AssertionError("\n".join(lines))


@checks_signals
def assert_no_findings(result: Estimate | Capture, *, allow: Collection[str] = ()) -> None:
    """Assert that no fault was found in a measurement.

    Parameters
    ----------
    result : Estimate or Capture
        The measurement. A finding is a warning about a fault. A capture has only those that its device reported.
    allow : collection of str
        Finding codes that do not fail, such as "low_snr".
    """
    __tracebackhide__ = True
    if lines := [f"{each.code}: {each.message}." for each in result.findings if each.code not in allow]:
        raise AssertionError("\n".join([f"The measurement has {len(lines)} finding(s).", *lines]))


@checks_signals
def assert_within_limits(
    unit: Capture | Estimate | Signal | Curve | str | os.PathLike[str],
    limits: str | os.PathLike[str] | Mapping[str, Any],
) -> None:
    """Assert that a unit passes a limits file, as `sweeprig check` judges it. An undecided unit does not pass.

    Parameters
    ----------
    unit : Result, Capture, Estimate, Signal, Curve, str or path
        A measurement's result, or a capture, which is analysed first. Those two have every quantity. An estimate lacks
        rub and buzz, an impulse response lacks all distortion, and a curve has only its level and phase. A path is a
        result folder, an impulse response or a curve.
    limits : str, path or dict
        The limits file, or its keys.
    """
    __tracebackhide__ = True
    from .limits.judging import judge
    from .limits.schema import read_limits
    from .limits.units import as_unit
    from .report.unit_summary import details, verdict_text

    loaded = read_limits(limits)
    verdict = judge(as_unit(Path(unit) if isinstance(unit, str | os.PathLike) else unit), loaded).result
    if verdict.status != "passed":
        raise AssertionError("\n".join([verdict_text(verdict), *details(verdict)]))


def _explain_error(response: Signal, expected: Signal, band_hz: Band) -> Iterator[str]:
    """Yield sentences on where the error is largest, and on the gain, polarity and delay that fit it best."""
    frequencies_hz, measured, exact = common_spectra(response, expected)
    inside = (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    frequencies_hz = frequencies_hz[inside]
    measured = measured[:, inside]
    exact = exact[:, inside]
    if not measured.any():
        yield "The response is silent."
        return
    channel, worst = np.unravel_index(np.abs(measured - exact).argmax(), exact.shape)
    yield f"The difference is largest at {hz_text(frequencies_hz[worst])} in channel {channel + 1}."
    delay_s = best_delay_s(response, expected, band_hz)
    aligned = measured * np.exp(2j * np.pi * frequencies_hz * delay_s)
    gain = float(np.vdot(exact, aligned).real / np.vdot(exact, exact).real)
    residual = np.sum(np.abs(aligned - gain * exact) ** 2)
    if gain and residual < gain**2 * np.sum(np.abs(measured - exact) ** 2) / _EXPLAINED_POWER_RATIO:
        residual_db = power_db(residual / np.sum(np.abs(gain * exact) ** 2))
        yield (
            f"The response is {'inverted, and ' if gain < 0 else ''}off by {power_db(gain**2):+z.3f} dB and "
            f"{delay_s * response.rate:+z.3f} samples. Without that the error would be {residual_db:.1f} dB."
        )
    else:
        yield "No gain, polarity or delay explains it."
