"""Impulse responses in files: audio, or REW's text export."""

import math
import os
import re
from pathlib import Path

import numpy as np

from .audio import read_audio
from .errors import InputError
from .files import read_text, reading
from .rows import plain
from .signal import Signal

_AUDIO = (b"RIFF", b"RIFX", b"RF64", b"BW64", b"fLaC", b"FORM")
_FACT = re.compile(r"""\s*"?(\S+?)[\s;"]*//\s*([A-Za-z ]*[A-Za-z])""")


def read_response(path: str | os.PathLike[str]) -> Signal:
    """Read an audio file or, if the name ends in .txt, REW's export with its start time and its true level."""
    if Path(path).suffix.lower() != ".txt":
        return read_audio(path)
    with reading(Path(path)):
        lines = read_text(Path(path), fallback="cp1252").split("\n")
        start = next((index for index, line in enumerate(lines) if "data start" in line.lower()), 0)
        facts = {m[2].lower(): _number(m[1], n) for n, line in enumerate(lines[:start], 1) if (m := _FACT.match(line))}
        if not facts.get("sample interval", 0) > 0:
            raise InputError("not an impulse response as REW exports it, with a sample interval and '* Data start'")
        rows = (
            (number, line.rstrip(' \t;,"').lstrip(' \t;"')) for number, line in enumerate(lines[start + 1 :], start + 2)
        )
        samples = np.array([_number(text, number) for number, text in rows if text])
        if len(samples) != facts.get("response length", len(samples)):
            raise InputError(f"its header promises {facts['response length']:.0f} samples, and it holds {len(samples)}")
        if samples.any() and re.search(r"IR is normali[sz]ed", " ".join(lines[:start])):
            samples *= abs(facts.get("peak value before normalisation", 1)) / np.abs(samples).max()
        return Signal(samples, round(min(1 / facts["sample interval"], 1e12)), facts.get("start time", 0.0))


def is_response(path: Path) -> bool:
    """Whether a file is one of those, rather than a curve."""
    with reading(path), path.open("rb") as file:
        head = file.read(4096)
    text = head.replace(b"\0", b"").lower()
    return head[:4] in _AUDIO or path.suffix.lower() == ".wav" or b"sample interval" in text


def _number(text: str, line: int) -> float:
    try:
        value = float((text if text.isascii() else plain(text)).replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"line {line} ({text[:60]!r}) is no number")
    return value
