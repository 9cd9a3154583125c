"""Opening an audio file of any kind, to read it block by block.

libsndfile reads WAV, FLAC, AIFF, MP3 and Ogg. It knows none of the containers that phones, cameras and browsers write,
such as m4a, mp4 and webm. Those need the optional package av, which holds FFmpeg's decoders. A file that is lossy, or
whose header is wrong, is read with a note.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .arrays import Real
from .errors import InputError
from .files import reading
from .limits import MAX_CHANNELS
from .notes import add_note
from .sofa import SOFA_SIGNATURE
from .wav_sizes import CorrectedFile, wrong_sizes

BLOCK_FRAMES = 2**15  # read or written at a time, so that a whole file is never held twice
_UNKNOWN_FRAMES = 2**62  # libsndfile states more for a FLAC file that was written to a pipe, and cannot read it
_LOSSLESS_SUBTYPES = ("PCM", "FLOAT", "DOUBLE", "ALAC", "DWVW", "DPCM")  # how libsndfile's names for them begin
_MEDIA_SUFFIXES = (".m4a", ".mp4", ".mov", ".3gp", ".webm", ".weba", ".mkv", ".mka", ".aac", ".amr", ".wma", ".caf")
_MEDIA_SIGNATURES = (b"\x1a\x45\xdf\xa3", b"\xff\xf1", b"\xff\xf9", b"#!AMR", b"\x30\x26\xb2")  # WebM, AAC, AMR, WMA
_CONTAINERS = "mov,matroska,aac,amr,asf,caf,flac,mp3"  # FFmpeg also knows playlists, which would open other files
_MAX_UNREAD_BYTES = 4096  # after the sound of an MP3 file: two frames of padding, and a short tag
_MAX_PADDING_S = 0.3  # a stated duration may include what an encoder adds at the ends: two frames of AAC at 8 kHz


class AudioSource(ABC):
    """An open audio file.

    Attributes
    ----------
    rate, channels : int
        The sample rate in Hz, and the number of channels.
    frames : int
        The length by the header. For a compressed file that is an estimate, and 0 if the header states none.
    """

    rate: int
    channels: int
    frames: int

    @abstractmethod
    def blocks(self, start: int = 0) -> Iterator[Real]:
        """Yield the samples from the frame `start` on, as (channels, frames). Every call gives the same samples."""


@contextmanager
def open_audio(path: Path) -> Iterator[AudioSource]:
    """Open an audio file, and leave its notes. Any InputError of the block gets the file's name in front."""
    import soundfile

    with reading(path), path.open("rb", buffering=0) as stream, ExitStack() as stack:

        def open_again() -> Any:
            return stack.enter_context(soundfile.SoundFile(_with_true_sizes(path, stream), closefd=False))

        source: AudioSource
        try:
            file = open_again()
        except soundfile.LibsndfileError as error:
            if first_bytes(path).startswith(SOFA_SIGNATURE):
                raise InputError("a SOFA file holds impulse responses, and here a sound is needed") from error
            if not is_media(path):
                raise _corrupt(error.error_string) from error
            source = _MediaSource(path, stream)
        else:
            source = _SoundFileSource(path, file, open_again)
            if stream.seekable() and _would_end_early(source, file, stream):
                source = _MediaSource(path, stream)
        if source.channels > MAX_CHANNELS:
            raise InputError(f"it has {source.channels} channels, and the limit is {MAX_CHANNELS}")
        yield source


def first_bytes(path: Path) -> bytes:
    """Return a file's first 4096 bytes, which tell its kind. A pipe gives none, as they could not be read again."""
    if path.is_fifo():
        return b""
    with path.open("rb") as file:
        return file.read(4096)


def is_media(path: Path) -> bool:
    """Tell from its name or its first bytes whether a file is of a kind that av reads."""
    head = first_bytes(path)
    return path.suffix.lower() in _MEDIA_SUFFIXES or head[4:8] == b"ftyp" or head.startswith(_MEDIA_SIGNATURES)


class _SoundFileSource(AudioSource):
    """A file that libsndfile reads."""

    def __init__(self, path: Path, file: Any, open_again: Callable[[], Any]) -> None:
        self._unread = [file]
        self._open_again = open_again
        self._is_lossless = file.subtype.startswith(_LOSSLESS_SUBTYPES)
        self.rate = file.samplerate
        self.channels = file.channels
        self.frames = file.frames
        if not self._is_lossless:
            _note_lossy(path, "MP3" if file.subtype == "MPEG_LAYER_III" else file.subtype_info)
        if sizes := re.search(r"^\s*SSND : (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE):  # AIFF's log
            _note_wrong_size(path, int(sizes[1]), int(sizes[2]))

    def blocks(self, start: int = 0) -> Iterator[Real]:
        import soundfile

        try:
            file = self._unread.pop() if self._unread else self._open_again()
            position = file.seek(min(start, self.frames)) if start and self._is_lossless and file.seekable() else 0
            yield from _skipped(_blocks_of(file), start - position)  # a lossy decoder has state, so it cannot jump
        except soundfile.LibsndfileError as error:
            raise _corrupt(error.error_string) from error


def _blocks_of(file: Any) -> Iterator[Real]:
    file.seekable = lambda: False  # or soundfile would seek after each block, and reset an MP3 decoder's state
    while len(block := file.read(BLOCK_FRAMES, dtype="float64", always_2d=True)):
        yield block.T


def _would_end_early(source: AudioSource, file: Any, stream: BinaryIO) -> bool:
    """Tell whether libsndfile cannot read all of a file that states no length, as a streamed FLAC or MP3 file.

    It guesses an MP3 file's length from the first frame's bit rate, and stops there. Only decoding shows that.
    """
    if file.format != "MP3":
        return bool(file.format == "FLAC" and file.frames > _UNKNOWN_FRAMES)
    for _ in source.blocks():
        pass
    unread = stream.read()
    return len(unread) > _MAX_UNREAD_BYTES and not any(tag in unread[:_MAX_UNREAD_BYTES] for tag in (b"APETAG", b"ID3"))


class _MediaSource(AudioSource):
    """The first sound track of a file that av reads."""

    def __init__(self, path: Path, stream: BinaryIO) -> None:
        self._path = path
        self._stream = stream
        with self._tracks() as tracks:
            container = tracks[0].container
            if (first := next(container.decode(tracks[0]), None)) is None:  # only a frame tells the true format
                raise InputError("the file holds no samples")
            self.rate = first.sample_rate
            self.channels = first.layout.nb_channels
            duration_s = (tracks[0].duration or 0) * tracks[0].time_base
            if not duration_s and len(container.streams) == 1:  # WebM states only the whole file's, in microseconds
                duration_s = (container.duration or 0) / 1e6
            self.frames = max(round(duration_s * self.rate), 0)
            self._states_length = container.format.name not in ("aac", "amr", "mp3")  # for bare streams FFmpeg guesses
            codec = tracks[0].codec_context.codec
        if codec.lossy or not codec.lossless:
            _note_lossy(path, codec.canonical_name.upper())
        if len(tracks) > 1:
            add_note(f"{path} has {len(tracks)} sound tracks, and the first was read.")

    def blocks(self, start: int = 0) -> Iterator[Real]:
        return _skipped(self._decoded(), start)

    @contextmanager
    def _tracks(self) -> Iterator[list[Any]]:
        """Open the file from its start, and yield the sound tracks that can be decoded."""
        try:
            import av
        except ImportError as error:
            raise InputError(
                "it needs the package av, as m4a, mp4 and webm files do. Install it with: pip install 'sweeprig[media]'"
            ) from error
        self._stream.seek(0)
        try:
            with av.open(
                self._stream, "r", options={"format_whitelist": _CONTAINERS}, metadata_errors="replace"
            ) as file:
                if not (tracks := [track for track in file.streams.audio if track.codec_context]):
                    raise InputError("it has no sound track that can be decoded")
                yield tracks
        except (av.FFmpegError, OSError) as error:
            raise _corrupt(str(error.strerror)) from error

    def _decoded(self) -> Iterator[Real]:
        length = 0
        with self._tracks() as tracks:
            import av

            to_float = av.AudioResampler(format="dbl")  # changes nothing but the type of the numbers
            for frame in tracks[0].container.decode(tracks[0]):
                if (frame.sample_rate, frame.layout.nb_channels) != (self.rate, self.channels):
                    raise InputError("its sample rate or its number of channels changes on the way. Save it as WAV")
                length += frame.samples
                for converted in to_float.resample(frame):
                    yield np.asarray(converted.to_ndarray(), dtype=np.float64).reshape(-1, self.channels).T
        if self._states_length and self.frames - length > _MAX_PADDING_S * self.rate:
            durations = f"should last {self.frames / self.rate:.2f} s, and holds {length / self.rate:.2f} s"
            add_note(f"{self._path} {durations}. It may have been cut short: copy it again.")


def _skipped(blocks: Iterator[Real], frames: int) -> Iterator[Real]:
    """Yield the blocks without their first `frames` frames."""
    for block in blocks:
        if frames < block.shape[1]:
            yield block[:, frames:]
        frames = max(frames - block.shape[1], 0)


def _with_true_sizes(path: Path, stream: BinaryIO) -> CorrectedFile | int:
    """Return what libsndfile is to read: the file's descriptor, or a view of a WAV file with its header put right."""
    if stream.seekable():
        if sizes := wrong_sizes(stream):
            _note_wrong_size(path, sizes.stated, sizes.held)
            return CorrectedFile(stream, sizes.corrections)
        stream.seek(0)
    return stream.fileno()


def _corrupt(reason: str) -> InputError:
    return InputError(f"not an audio file, or a corrupt one ({reason.rstrip('.')})")


def _note_wrong_size(path: Path, stated: int, held: int) -> None:
    detail = f": it promises {stated} bytes of audio and it holds {held}" if stated != held else ""
    add_note(
        f"{path} has a wrong size in its header{detail}. All that it holds was read. A program that writes to a pipe "
        "leaves such a header. So does a recording or a copy that was cut short, whose end is then missing."
    )


def _note_lossy(path: Path, coding: str) -> None:
    add_note(
        f"{path} is lossy ({coding}). The coding adds noise that follows the signal, and may cut the treble and shift "
        "the time. Use WAV or FLAC where distortion, a late decay or the delay matters."
    )
