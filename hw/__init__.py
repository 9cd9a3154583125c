"""Soundcards, through PortAudio. It is loaded when a card is first listed or opened."""

from .cards import Card, soundcards
from .errors import Interrupted, StreamError
from .soundcard import Soundcard

__all__ = ["Card", "Interrupted", "Soundcard", "StreamError", "soundcards"]
