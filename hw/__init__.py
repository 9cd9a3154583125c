"""Real soundcards, through PortAudio, which is loaded only when a card is first listed or opened.

`Soundcard` is the device. It finds its card with `cards`, plays and records through `stream`, and makes every call
into the library through `portaudio`, so that a dead sound server cannot hang the program.
"""

from .cards import Card, soundcards
from .errors import Interrupted, StreamError
from .soundcard import Soundcard

__all__ = ["Card", "Interrupted", "Soundcard", "StreamError", "soundcards"]
