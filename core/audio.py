"""Audio files."""

import os
import re
from pathlib import Path
from typing import Literal

import numpy as np

from .errors import InputError
from .files import reading, writing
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
