"""Audio files."""

import os
import re
from pathlib import Path
from typing import Literal

import numpy as np

from .errors import InputError
from .files import reading, writing
from .limits import check_size
from .signal import Signal

Encoding = Literal["float32", "float64", "pcm16", "pcm24"]
_SUBTYPES = {"float32": "FLOAT", "float64": "DOUBLE", "pcm16": "PCM_16", "pcm24": "PCM_24"}
_OPEN_ENDED = 0x7F00_0000  # a program that streams a WAV cannot know its size, and claims about 2 or 4 GiB


def read_audio(path: str | os.PathLike[str]) -> Signal:
    """Read a WAV, FLAC or AIFF file, with no change of level or rate."""
    import soundfile

    with reading(Path(path)), Path(path).open("rb") as stream:
        try:
            with soundfile.SoundFile(stream.fileno(), closefd=False) as file:
                _refuse_cut_off(file.extra_info)
                check_size("the file", file.frames, file.channels)
                samples, rate = file.read(dtype="float64", always_2d=True), file.samplerate
        except soundfile.LibsndfileError as error:
            raise InputError(f"not an audio file, or a corrupt one ({error.error_string.rstrip('.')})") from error
        if not len(samples):
            raise InputError("the file holds no samples")
        return Signal(samples.T, rate)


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
    frames: np.ndarray = signal.samples.T
    peak = np.abs(frames).max()
    if peak > {"float32": np.finfo(np.float32).max, "float64": np.inf}.get(encoding, 1):
        raise InputError(f"{path}: a peak of {peak:.4g} would clip as {encoding}. Lower the level")
    if encoding.startswith("pcm"):
        steps = 2 ** (int(encoding[3:]) - 1)
        frames = np.minimum(np.rint(frames * steps), steps - 1).astype(np.int32) * (2**31 // steps)
    with writing(Path(path)) as partial:
        partial.touch()  # the operating system's reason for a refusal is clearer than libsndfile's
        try:
            soundfile.write(partial, frames, signal.rate, subtype=_SUBTYPES[encoding], format="WAV")
        except soundfile.LibsndfileError as error:
            raise OSError(error.error_string) from error
