"""The one interface to virtual rigs and soundcards."""

from abc import ABC, abstractmethod
from typing import Self

from .capture import Capture
from .errors import InputError
from .signal import Signal


class Device(ABC):
    """Plays a signal and records the answer. It is opened with its rate, channel maps and tail."""

    rate: int

    @abstractmethod
    def play_record(self, signal: Signal) -> Capture:
        """Play `signal`, which must be at the device's rate, and record until the tail has passed."""

    def check(self, signal: Signal) -> None:
        """Refuse, without playing it, a signal that `play_record` would refuse as unfit or unsafe."""
        if signal.rate != self.rate:
            raise InputError(f"the signal is at {signal.rate} Hz and the device at {self.rate} Hz. Use one rate")

    def close(self) -> None:  # noqa: B027 (a device that holds nothing need not define it)
        """Release whatever the device holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
