"""Assertions for a user's tests, whose messages say what is wrong and where."""

from collections.abc import Collection, Iterator

import numpy as np

from ..analysis import Estimate, Scores, score
from ..analysis.scoring import best_delay_s, common_spectra
from ..core import Capture, InputError, Signal
from ..core.arrays import Band, power_db
from ..core.errors import unknown
from .results.formatting import band_text, hz_text

__all__ = ["assert_no_findings", "assert_response_close", "assert_scores_below"]


def assert_response_close(actual: Estimate | Signal, expected: Signal, *, band_hz: Band, max_error_db: float) -> None:
    """The complex error is at most `max_error_db`. If not, it says whether a gain, polarity or delay explains it."""
    __tracebackhide__ = True
    response = actual.response if isinstance(actual, Estimate) else actual
    scores = score(Estimate(response), expected, band_hz=band_hz)
    if (error_db := scores.values.get("complex_error_db")) is None:
        raise AssertionError(f"There is no complex error, as {scores.absent['complex_error_db']}.")
    if not error_db <= max_error_db:
        head = f"The complex error from {band_text(band_hz)} is {error_db:.1f} dB, and may be {max_error_db:g} dB."
        raise AssertionError("\n".join([head, *_diagnosis(response, expected, band_hz)]))


def assert_scores_below(scores: Scores, **limits: float) -> None:
    """Each metric that is named is at most its limit. One that is absent or NaN fails."""
    __tracebackhide__ = True
    if not limits:
        raise InputError("no limit was given. Name one, as in complex_error_db=-60")
    lines = []
    for name, limit in limits.items():
        if name in scores.absent:
            lines.append(f"{name} is absent, as {scores.absent[name]}.")
        elif name not in scores.values:
            raise unknown("metric", name, [*scores.values, *scores.absent])
        elif not scores.values[name] <= limit:
            lines.append(f"{name} is {scores.values[name]:.4g}, and may be {limit:g}.")
    if lines:
        raise AssertionError("\n".join(lines))


def assert_no_findings(result: Estimate | Capture, *, allow: Collection[str] = ()) -> None:
    """Nothing was found wrong, except what has a code in `allow`."""
    __tracebackhide__ = True
    if lines := [f"{each.code}: {each.message}." for each in result.findings if each.code not in allow]:
        raise AssertionError("\n".join([f"The measurement has {len(lines)} finding(s).", *lines]))


def _diagnosis(response: Signal, expected: Signal, band_hz: Band) -> Iterator[str]:
    frequencies_hz, measured, exact = common_spectra(response, expected)
    inside = (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    frequencies_hz, measured, exact = frequencies_hz[inside], measured[:, inside], exact[:, inside]
    if not measured.any():
        yield "The response is silent."
        return
    channel, worst = np.unravel_index(np.abs(measured - exact).argmax(), exact.shape)
    yield f"The difference is largest at {hz_text(frequencies_hz[worst])} in channel {channel + 1}."
    delay_s = best_delay_s(response, expected, band_hz)
    aligned = measured * np.exp(2j * np.pi * frequencies_hz * delay_s)
    gain = float(np.vdot(exact, aligned).real / np.vdot(exact, exact).real)
    rest = np.sum(np.abs(aligned - gain * exact) ** 2)
    if gain and rest < gain**2 * np.sum(np.abs(measured - exact) ** 2) / 4:
        rest_db, samples = power_db(float(rest / np.sum(np.abs(gain * exact) ** 2))), delay_s * response.rate
        yield (
            f"The response is {'inverted, and ' * (gain < 0)}off by {power_db(gain**2):+z.3f} dB and "
            f"{samples:+z.3f} samples. Without that the error would be {rest_db:.1f} dB."
        )
    else:
        yield "No gain, polarity or delay explains it."
