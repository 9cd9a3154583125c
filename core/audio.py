"""Reading and writing audio files, and reading impulse responses that Room EQ Wizard (REW) exported as text.

Nothing here changes a level: full scale is 1.0 in every encoding, and a signal that would clip is refused. A file
changes its sample rate only through `convert_rate` or `read_at_rate`.
"""

import math
import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np

from .errors import InputError, errors_in
from .files import read_text, reading, writing
from .limits import MAX_CHANNELS, check_size
from .numeric_text import numeric_part
from .signal import Signal, Uncopied

Encoding = Literal["float32", "float64", "pcm16", "pcm24"]
_SUBTYPES = {"float32": "FLOAT", "float64": "DOUBLE", "pcm16": "PCM_16", "pcm24": "PCM_24"}
RESAMPLER_PASSBAND = 0.45  # of the lower sample rate: up to here soxr keeps the level within 0.01 dB
_RESAMPLER_RINGING = 512  # samples at the lower rate, which hold the ringing of soxr's filter
_BLOCK_FRAMES = 2**15  # read or written at a time, so that the whole file is never held twice
_AUDIO_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"BW64", b"fLaC", b"FORM")  # the first bytes of WAV, FLAC and AIFF
_REW_HEADER_LINE = re.compile(r"""\s*"?(\S+?)[\s;"]*//\s*([A-Za-z ]*[A-Za-z])""")  # as in "131072 // Response length"
_STREAMED_SIZE = 0x7F00_0000  # a program that streams a WAV cannot know its size, and claims about 2 or 4 GiB


def read_audio(path: str | os.PathLike[str]) -> Signal:
    """Read a WAV, FLAC or AIFF file, with no change of level or sample rate.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Signal
        All its channels, with full scale at 1.0 and the first sample at time zero.

    Raises
    ------
    InputError
        If the file is missing, empty, corrupt or too large.
    """
    import soundfile

    with reading(Path(path)), Path(path).open("rb") as stream:
        try:
            with soundfile.SoundFile(stream.fileno(), closefd=False) as file:
                _refuse_truncated(file.extra_info)
                if file.channels > MAX_CHANNELS:
                    raise InputError(f"it has {file.channels} channels, and the limit is {MAX_CHANNELS}")
                check_size("the file", file.frames, file.channels)
                samples = np.empty((file.channels, file.frames))
                length = 0
                while len(block := file.read(_BLOCK_FRAMES, dtype="float64", always_2d=True)):
                    samples[:, length : length + len(block)] = block.T
                    length += len(block)
        except soundfile.LibsndfileError as error:
            raise InputError(f"not an audio file, or a corrupt one ({error.error_string.rstrip('.')})") from error
        if not length:
            raise InputError("the file holds no samples")
        return Signal(Uncopied(np.ascontiguousarray(samples[:, :length])), file.samplerate)


def _refuse_truncated(log: str) -> None:
    """Raise InputError if libsndfile's log shows a file shorter than its header says. It would read one silently."""
    sizes = re.search(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", log, re.MULTILINE)
    if sizes and int(sizes[2]) < int(sizes[1]) < _STREAMED_SIZE:
        raise InputError(
            f"corrupt: its header promises {sizes[1]} bytes of audio and it holds {sizes[2]}. "
            "Copy it again, or save it anew from an audio editor"
        )


def write_audio(path: str | os.PathLike[str], signal: Signal, *, encoding: Encoding = "float32") -> None:
    """Write a WAV file, whole or not at all.

    Parameters
    ----------
    path : str or path
        The file, which is replaced if it exists.
    signal : Signal
        What to write. A WAV file cannot store its start time.
    encoding : {"float32", "float64", "pcm16", "pcm24"}
        The sample format. The floats hold values beyond full scale. The PCM formats round, with no dither.

    Raises
    ------
    InputError
        If the signal would clip in this encoding, or the file cannot be written.
    """
    import soundfile

    if encoding not in _SUBTYPES:
        raise InputError(f"encoding is {encoding!r}; it must be one of {', '.join(_SUBTYPES)}")
    peak = max(signal.samples.max(), -signal.samples.min())
    if peak > {"float32": np.finfo(np.float32).max, "float64": np.inf}.get(encoding, 1):
        raise InputError(f"{path}: a peak of {peak:.4g} would clip as {encoding}. Lower the level")
    with writing(Path(path)) as partial:
        partial.touch()  # the operating system's reason for a refusal is clearer than libsndfile's
        try:
            subtype = _SUBTYPES[encoding]
            with soundfile.SoundFile(partial, "w", signal.rate, signal.channels, subtype, format="WAV") as file:
                for start in range(0, signal.length, _BLOCK_FRAMES):
                    file.write(_encoded(signal.samples[:, start : start + _BLOCK_FRAMES].T, encoding))
        except (soundfile.LibsndfileError, AssertionError) as error:  # a full disk shows as a short write
            raise OSError(getattr(error, "error_string", "the disk is full")) from error


def _encoded(frames: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Round to the PCM word length, in the top bits of 32-bit integers, so that libsndfile rescales nothing."""
    if not encoding.startswith("pcm"):
        return frames
    steps = 2 ** (int(encoding[3:]) - 1)
    return np.asarray(np.minimum(np.rint(frames * steps), steps - 1).astype(np.int32) * (2**31 // steps))


def file_version(path: Path) -> tuple[int, int]:
    """Return a file's modification time and size, by which a cache tells that it has changed."""
    with errors_in("file"), reading(path):
        status = path.stat()
    return status.st_mtime_ns, status.st_size


def read_at_rate(path: Path, rate: int, *, keep_ringing: bool) -> tuple[Signal, int]:
    """Read an audio file that a setting names, and return it at `rate`, with the file's original rate.

    The result is cached until the file changes. `keep_ringing` is as for `convert_rate`.
    """
    return _read_at_rate(path, file_version(path), rate, keep_ringing)


@lru_cache(maxsize=4)
def _read_at_rate(path: Path, _: tuple[int, int], rate: int, keep_ringing: bool) -> tuple[Signal, int]:
    with errors_in("file"):
        signal = read_audio(path)
        return convert_rate(signal, rate, keep_ringing=keep_ringing), signal.rate


def convert_rate(signal: Signal, rate: int, *, keep_ringing: bool) -> Signal:
    """Convert a signal to another sample rate, keeping its spectrum up to `RESAMPLER_PASSBAND` of the lower rate.

    With `keep_ringing`, the result is longer and starts earlier, to keep the filter's ringing beyond both ends. An
    impulse response needs that, and a recording does not.
    """
    if signal.rate == rate:
        return signal
    import soxr

    step = signal.rate // math.gcd(signal.rate, rate)  # a whole number of samples at both rates
    padding = math.ceil(_RESAMPLER_RINGING * max(1, signal.rate / rate) / step) * step if keep_ringing else 0
    check_size("the resampled file", (signal.length + 2 * padding) * rate / signal.rate, signal.channels)
    padded = np.pad(signal.samples, ((0, 0), (padding, padding)))
    resampled = soxr.resample(padded.T, signal.rate, rate, quality="VHQ").T
    return Signal(resampled, rate, signal.start_s - padding / signal.rate)


def read_response(path: str | os.PathLike[str]) -> Signal:
    """Read an impulse response from an audio file, or from the text that Room EQ Wizard (REW) exports.

    Parameters
    ----------
    path : str or path
        A name that ends in .txt is read as REW's export, and any other as by `read_audio`.

    Returns
    -------
    Signal
        The response. REW's keeps its start time, and gets back its true level if it was normalised.

    Raises
    ------
    InputError
        If the file is missing or damaged.
    """
    if Path(path).suffix.lower() != ".txt":
        return read_audio(path)
    with reading(Path(path)):
        return _parse_rew_export(read_text(Path(path), fallback="cp1252").split("\n"))


def _parse_rew_export(lines: list[str]) -> Signal:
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


def is_response_file(path: Path) -> bool:
    """Tell from its first bytes whether a file holds an impulse response, and not a frequency-response curve."""
    with reading(path), path.open("rb") as file:
        head = file.read(4096)
    text = head.replace(b"\0", b"").lower()
    return head[:4] in _AUDIO_SIGNATURES or path.suffix.lower() == ".wav" or b"sample interval" in text


def _parse_number(text: str, line: int) -> float:
    try:
        value = float((text if text.isascii() else numeric_part(text)).replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"line {line} ({text[:60]!r}) is no number")
    return value
