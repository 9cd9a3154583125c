"""Finding how much audio a WAV file holds when the sizes in its header are wrong.

A WAV file is a list of chunks, each with a name of four letters and a size, and the audio is the chunk "data". A
writer fills the sizes in last. So a program that writes to a pipe leaves zero or a huge number, a recorder that loses
power leaves zero or the size at its last update, and a copy that was cut short promises too much. libsndfile believes
a size that is too small, and silently accepts one that is too large.
"""

import io
import re
from typing import Any, BinaryIO, Literal, NamedTuple

_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_APPENDED_TAG = re.compile(rb"ID3[\x02-\x04]|TAG|APETAGEX")  # what music players append outside the chunks
_METADATA_NAME = re.compile(rb"LIST|id3 |ID3 |cue |iXML|bext")  # chunks that may follow the audio
_METADATA_BYTES = 2**16  # how far from the file's end those are looked for
_MAX_PADDING_BYTES = 512  # a disk sector: so few stray bytes after the audio are no part of it
_RIFF_SLACK_BYTES = 8  # many writers count the file's first two fields, or forget a byte of padding
_MAX_CHUNKS = 1000  # before the audio; a real file has a handful

ByteOrder = Literal["little", "big"]


class WavSizes(NamedTuple):
    """The bytes of audio that a header states and that the file holds, and the header's fields put right by offset."""

    stated: int
    held: int
    corrections: dict[int, bytes]


def wrong_sizes(file: BinaryIO) -> WavSizes | None:
    """Return the true sizes of a WAV or RF64 file, or None if its header is right or it is another kind of file."""
    length = file.seek(0, io.SEEK_END)
    head = _bytes_at(file, 0, 16)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or head[8:12] != b"WAVE":
        return None
    order: ByteOrder = "big" if head[:4] == b"RIFX" else "little"
    if (start := _audio_start(file, order)) is None:
        return None
    # RF64 keeps its sizes, of 64 bits, in the chunk "ds64".
    riff_at, data_at, width = (20, 28, 8) if head[12:] == b"ds64" else (4, start - 4, 4)
    riff_end = 8 + int.from_bytes(_bytes_at(file, riff_at, width), order)
    stated = int.from_bytes(_bytes_at(file, data_at, width), order)
    if start + stated > length or _audio_goes_on(file, start, stated, length, order):
        held = _audio_end(file, start, length, order) - start
    elif start + stated - _RIFF_SLACK_BYTES <= riff_end <= length + _RIFF_SLACK_BYTES:
        return None
    else:
        held = stated
    sizes = {riff_at: start + held - 8, data_at: held}
    return WavSizes(stated, held, {at: min(size, 256**width - 1).to_bytes(width, order) for at, size in sizes.items()})


def _bytes_at(file: BinaryIO, offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def _audio_start(file: BinaryIO, order: ByteOrder) -> int | None:
    """Return the offset of the first sample, or None if there is no chunk "data"."""
    offset = 12
    for _ in range(_MAX_CHUNKS):
        if len(head := _bytes_at(file, offset, 8)) < 8:
            break
        if head[:4] == b"data":
            return offset + 8
        size = int.from_bytes(head[4:], order)
        offset += 8 + size + size % 2
    return None


def _audio_goes_on(file: BinaryIO, start: int, stated: int, length: int, order: ByteOrder) -> bool:
    """Tell whether what follows the stated audio is more audio, and not another chunk, a tag or padding."""
    end = start + stated
    for offset in {end, end + stated % 2}:  # some writers leave out the byte that pads an odd size
        head = _bytes_at(file, offset, 8)
        fits = offset + int.from_bytes(head[4:], order) <= length
        if (fits and _CHUNK_NAME.match(head)) or _METADATA_NAME.match(head) or _APPENDED_TAG.match(head):
            return False
    return length - end > (_MAX_PADDING_BYTES if stated else 0)


def _audio_end(file: BinaryIO, start: int, length: int, order: ByteOrder) -> int:
    """Return where audio of unknown size ends: before any chunks of metadata that reach just to the file's end."""
    tail_start = max(start, length - _METADATA_BYTES)
    tail = _bytes_at(file, tail_start, _METADATA_BYTES)
    end = len(tail)
    for name in reversed(list(_METADATA_NAME.finditer(tail))):
        size = int.from_bytes(tail[name.end() : name.end() + 4], order)
        if end - (name.start() + 8 + size) in (0, size % 2):
            end = name.start()
    return tail_start + end


class CorrectedFile(io.RawIOBase):
    """A view of an open file in which some bytes read differently. The file itself is not changed."""

    def __init__(self, file: BinaryIO, corrections: dict[int, bytes]) -> None:
        self._file = file
        self._bytes = {at + index: byte for at, field in corrections.items() for index, byte in enumerate(field)}
        file.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()
        data = bytearray(self._file.read(len(buffer)))
        for offset, byte in self._bytes.items():
            if 0 <= offset - start < len(data):
                data[offset - start] = byte
        buffer[: len(data)] = data
        return len(data)
