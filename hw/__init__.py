"""Soundcards, through PortAudio. It is loaded when a card is first listed or opened."""

from .cards import Card, soundcards
from .device import Soundcard
from .errors import Interrupted, StreamError

__all__ = ["Card", "Interrupted", "Soundcard", "StreamError", "soundcards"]
