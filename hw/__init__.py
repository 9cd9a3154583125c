"""Real devices, whose true response is not known: soundcards, Python functions and external programs.

`Soundcard` finds its card with `cards`, plays and records through `stream`, and makes every call into PortAudio through
`portaudio`, so that a dead sound server cannot hang the program. `hosts`, `alsa` and `refusals` hold what differs
between sound systems. PortAudio is loaded only when a card is first listed or opened.

`Function` and `Command` share what is in `software`.
"""

from .cards import Card, soundcards
from .command import Command
from .errors import Interrupted, StreamError
from .function import Function
from .soundcard import Soundcard

__all__ = ["Card", "Command", "Function", "Interrupted", "Soundcard", "StreamError", "soundcards"]
