"""Finding the ALSA cards that another program holds.

PortAudio opens each ALSA card to list it, and leaves out one that is busy (pa_linux_alsa.c, FillInDevInfo). Such a card
would look unplugged, and the cards after it get other indices. Linux still shows it under /proc/asound, with the
process that holds it.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_PROC = Path("/proc")
_CARD_LINE = re.compile(r"^ *(\d+) \[.*?\]: .*? - (.*)$", re.MULTILINE)  # " 1 [USB   ]: USB-Audio - Scarlett 2i2 USB"

BUSY_REMEDY = (
    "Close that program. If it is a sound server, such as PipeWire, PulseAudio or JACK, have it release the card, or "
    "measure through it"
)
BUSY_ADVICE = f"ALSA leaves a card out of the list while another program uses it. {BUSY_REMEDY}"


class BusyCard(NamedTuple):
    """An ALSA card whose playback or capture is taken."""

    name: str  # much as PortAudio would give it, such as "Scarlett 2i2 USB: USB Audio (hw:1,0)"
    holder: str  # such as "pipewire (process 812)"

    def fits(self, name: str) -> bool:
        """Tell whether a name is a part of this card's, in any letter case, or ends with the same (hw:N,M)."""
        return name.lower() in self.name.lower() or name.endswith(self.name.rpartition(" ")[2])

    def __str__(self) -> str:
        return f"the soundcard {self.name!r} is in use by {self.holder}"


def busy_cards() -> list[BusyCard]:
    """Return the cards of which one direction has no free subdevice. There are none on a system without ALSA."""
    found = []
    for number, card_name in _CARD_LINE.findall(_read("asound/cards")):
        for pcm in sorted(_PROC.glob(f"asound/card{number}/pcm*[pc]")):
            owners = [_field(status, "owner_pid") for status in sorted(pcm.glob("sub*/status"))]
            if owners and all(owners):
                name = f"{card_name.strip()}: {_field(pcm / 'info', 'name')} (hw:{number},{pcm.name[3:-1]})"
                found.append(BusyCard(name, _process_text(owners[0])))
    return list(dict.fromkeys(found))


def _process_text(thread_id: str) -> str:
    """Name the process of a thread, since ALSA notes the thread that opened the card."""
    process_id = _field(f"{thread_id}/status", "Tgid") or thread_id
    return f"{_read(f'{process_id}/comm').strip() or 'another program'} (process {process_id})"


def _field(file: str | Path, key: str) -> str:
    """Return the value of a line "key: value" in a file under /proc, or "" if there is none."""
    match = re.search(rf"^{key}[ \t]*:(.*)$", _read(file), re.MULTILINE)
    return match[1].strip() if match else ""


def _read(file: str | Path) -> str:
    with suppress(OSError):
        return (_PROC / file).read_text(errors="replace")
    return ""
