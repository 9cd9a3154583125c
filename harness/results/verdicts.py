"""The verdict on a unit that was tested against a limits file, as result.json stores it and as people read it."""

import math
from typing import Literal

from ...core import Finding
from ...core.model import Model
from .formatting import hz_text, value_text

Verdict = Literal["passed", "failed", "undecided"]


class LimitResult(Model):
    """One unit against one table of a limits file."""

    quantity: str  # such as "response", "THD" or "T30"
    channel: int
    status: Verdict
    margin: float | None = None  # from the measured value to the nearer limit where that is least; negative beyond it
    unit: str = ""  # of the margin and the value
    frequency_hz: float | None = None  # where the margin is least
    value: float | None = None  # what was measured there
    reason: str | None = None  # why it is undecided, or what is wrong if there is no margin to say so


class UnitResult(Model):
    """One unit against a whole limits file. It has failed if any limit has, and passed only if all have."""

    name: str
    status: Verdict
    worst: LimitResult  # the one of `limits` that decides
    limits: tuple[LimitResult, ...]
    findings: tuple[Finding, ...] = ()


def rank(result: LimitResult) -> tuple[int, bool, float]:
    """Return a key that puts the worst result first: by its status, and then by its margin.

    Margins in dB come before those that cannot be compared with them. A wrong polarity comes before all.
    """
    severity = ("failed", "undecided", "passed").index(result.status)
    if result.margin is None:
        return (severity, False, -math.inf) if result.status == "failed" else (severity, True, math.inf)
    return severity, result.unit != "dB", result.margin


def margin_text(result: LimitResult) -> str:
    """Format a margin with its sign, or give "-" if there is none."""
    if result.margin is None:
        return "-"
    if result.unit == "dB":
        return f"{result.margin:+.2f} dB"
    return ("-" if result.margin < 0 else "+") + value_text(result.unit, abs(result.margin))


def place_text(result: LimitResult) -> str:
    """Say where a margin lies, as in "THD at 63 Hz" or "polarity of channel 2"."""
    channel = f" of channel {result.channel}" if result.channel > 1 else ""
    return result.quantity + channel + (f" at {hz_text(result.frequency_hz)}" if result.frequency_hz else "")


def limit_text(result: LimitResult) -> str:
    """Return one limit's outcome in words, as in "response at 1 kHz: failed, with a margin of -1.52 dB"."""
    margin = "" if result.margin is None else f", with a margin of {margin_text(result)}"
    return f"{place_text(result)}: {result.status}{margin}" + (f", since {result.reason}" if result.reason else "")
