"""Reading an impulse response that Room EQ Wizard (REW) exported as text."""

import math
import re

import numpy as np

from .errors import InputError
from .numeric_text import numeric_part
from .signal import Signal

_REW_HEADER_LINE = re.compile(r"""\s*"?(\S+?)[\s;"]*//\s*([A-Za-z ]*[A-Za-z])""")  # as in "131072 // Response length"


def parse_rew_export(lines: list[str]) -> Signal:
    """Parse REW's export: header lines of `value // name`, then "* Data start", then a sample on each line."""
    start = next((index for index, line in enumerate(lines) if "data start" in line.lower()), 0)
    matches = enumerate(map(_REW_HEADER_LINE.match, lines[:start]), 1)
    header = {match[2].lower(): _parse_number(match[1], number) for number, match in matches if match}
    if not header.get("sample interval", 0) > 0:
        raise InputError("not an impulse response as REW exports it, with a sample interval and '* Data start'")
    rows = (line.rstrip(' \t;,"').lstrip(' \t;"') for line in lines[start + 1 :])
    samples = np.array([_parse_number(text, number) for number, text in enumerate(rows, start + 2) if text])
    if len(samples) != header.get("response length", len(samples)):
        raise InputError(f"its header promises {header['response length']:.0f} samples, and it holds {len(samples)}")
    if samples.any() and re.search(r"IR is normali[sz]ed", " ".join(lines[:start])):
        samples *= abs(header.get("peak value before normalisation", 1)) / np.abs(samples).max()
    rate = round(min(1 / header["sample interval"], 1e12))  # a tiny interval must not overflow
    return Signal(samples, rate, header.get("start time", 0.0))


def _parse_number(text: str, line: int) -> float:
    try:
        value = float((text if text.isascii() else numeric_part(text)).replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"line {line} ({text[:60]!r}) is no number")
    return value
