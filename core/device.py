"""The one interface to virtual rigs and soundcards."""

from abc import ABC, abstractmethod
from typing import Self

from .capture import Capture
from .signal import Signal


class Device(ABC):
    """Plays a signal and records the answer. It is opened with its rate, channel maps and tail."""

    rate: int

    @abstractmethod
    def play_record(self, signal: Signal) -> Capture:
        """Play `signal`, which must be at the device's rate, and record until the tail has passed."""

    def close(self) -> None:  # noqa: B027 (a device that holds nothing need not define it)
        """Release whatever the device holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
