"""Impulse responses in files: audio, or REW's text export.

Audio files that a stage or a method names, at the device's rate.

Audio files.
"""

import math
import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np

from .curves import plain
from .errors import InputError, blame
from .files import read_text, reading, writing
from .limits import MAX_CHANNELS, check_size
from .signal import Fresh, Signal

Encoding = Literal["float32", "float64", "pcm16", "pcm24"]
_SUBTYPES = {"float32": "FLOAT", "float64": "DOUBLE", "pcm16": "PCM_16", "pcm24": "PCM_24"}
_BLOCK = 2**15
_OPEN_ENDED = 0x7F00_0000  # a program that streams a WAV cannot know its size, and claims about 2 or 4 GiB


def read_audio(path: str | os.PathLike[str]) -> Signal:
    """Read a WAV, FLAC or AIFF file, with no change of level or rate."""
    import soundfile

    with reading(Path(path)), Path(path).open("rb") as stream:
        try:
            with soundfile.SoundFile(stream.fileno(), closefd=False) as file:
                _refuse_cut_off(file.extra_info)
                if file.channels > MAX_CHANNELS:
                    raise InputError(f"it has {file.channels} channels, and the limit is {MAX_CHANNELS}")
                check_size("the file", file.frames, file.channels)
                samples, rate, length = np.empty((file.channels, file.frames)), file.samplerate, 0
                while len(block := file.read(_BLOCK, dtype="float64", always_2d=True)):  # the whole would need a copy
                    samples[:, length : length + len(block)] = block.T
                    length += len(block)
        except soundfile.LibsndfileError as error:
            raise InputError(f"not an audio file, or a corrupt one ({error.error_string.rstrip('.')})") from error
        if not length:
            raise InputError("the file holds no samples")
        return Signal(Fresh(np.ascontiguousarray(samples[:, :length])), rate)


def _refuse_cut_off(log: str) -> None:
    """libsndfile reads a cut-off file without complaint, and only its log tells."""
    sizes = re.search(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", log, re.MULTILINE)
    if sizes and int(sizes[2]) < int(sizes[1]) < _OPEN_ENDED:
        raise InputError(
            f"corrupt: its header promises {sizes[1]} bytes of audio and it holds {sizes[2]}. "
            "Copy it again, or save it anew from an audio editor"
        )


def write_audio(path: str | os.PathLike[str], signal: Signal, *, encoding: Encoding = "float32") -> None:
    """Write a WAV file, whole or not at all. The PCM encodings round with no dither, and refuse to clip."""
    import soundfile

    if encoding not in _SUBTYPES:
        raise InputError(f"encoding is {encoding!r}; it must be one of {', '.join(_SUBTYPES)}")
    peak = max(signal.samples.max(), -signal.samples.min())
    if peak > {"float32": np.finfo(np.float32).max, "float64": np.inf}.get(encoding, 1):
        raise InputError(f"{path}: a peak of {peak:.4g} would clip as {encoding}. Lower the level")
    with writing(Path(path)) as partial:
        partial.touch()  # the operating system's reason for a refusal is clearer than libsndfile's
        try:
            with soundfile.SoundFile(
                partial, "w", signal.rate, signal.channels, _SUBTYPES[encoding], format="WAV"
            ) as file:
                for start in range(0, signal.length, _BLOCK):
                    file.write(_encoded(signal.samples[:, start : start + _BLOCK].T, encoding))
        except (soundfile.LibsndfileError, AssertionError) as error:  # a full disk shows as a short write
            raise OSError(getattr(error, "error_string", "the disk is full")) from error


def _encoded(frames: np.ndarray, encoding: Encoding) -> np.ndarray:
    if not encoding.startswith("pcm"):
        return frames
    steps = 2 ** (int(encoding[3:]) - 1)
    return np.asarray(np.minimum(np.rint(frames * steps), steps - 1).astype(np.int32) * (2**31 // steps))


PASSBAND = 0.45
_PADDING = 512  # samples at the lower rate, which hold the ringing of the resampler's filter


def stamp(path: Path) -> tuple[int, int]:
    """What tells a file from its earlier self, for a cache."""
    with blame("file"), reading(path):
        status = path.stat()
    return status.st_mtime_ns, status.st_size


def load(path: Path, rate: int, *, whole: bool) -> tuple[Signal, int]:
    """A file at `rate`, and its own rate. `whole` keeps what the resampling spreads beyond its ends."""
    return _load(path, stamp(path), rate, whole)


@lru_cache(maxsize=4)
def _load(path: Path, _: tuple[int, int], rate: int, whole: bool) -> tuple[Signal, int]:
    with blame("file"):
        signal = read_audio(path)
        return resampled(signal, rate, whole=whole), signal.rate


def resampled(signal: Signal, rate: int, *, whole: bool) -> Signal:
    """The signal at another rate. It is kept within 0.01 dB up to PASSBAND of the lower rate."""
    if signal.rate == rate:
        return signal
    import soxr

    step = signal.rate // math.gcd(signal.rate, rate)  # a whole number of samples at both rates
    padding = math.ceil(_PADDING * max(1, signal.rate / rate) / step) * step if whole else 0
    check_size("the resampled file", (signal.length + 2 * padding) * rate / signal.rate, signal.channels)
    padded = np.pad(signal.samples, ((0, 0), (padding, padding)))
    return Signal(
        soxr.resample(padded.T, signal.rate, rate, quality="VHQ").T, rate, signal.start_s - padding / signal.rate
    )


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
