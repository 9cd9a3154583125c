"""The one interface to virtual rigs and soundcards.

What was played and what came back.

Something about a measurement that its reader should know.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Literal, Self, get_args

from .errors import InputError, unknown
from .signal import Signal, require_same_rate

Code = Literal[
    "no_signal",
    "clipping",
    "truncated",
    "low_snr",
    "dropout",
    "impulsive_noise",
    "clock_drift",
    "time_variance",
    "time_aliasing",
    "multiple_responses",
]


@dataclass(frozen=True)
class Finding:
    """A `code` for scripts, and a `message` with the evidence and what to do."""

    code: Code
    message: str

    def __post_init__(self) -> None:
        if self.code not in get_args(Code):
            raise unknown("finding code", self.code, get_args(Code))


@dataclass(frozen=True)
class Capture:
    """A recording with the signal that was played. A recording made elsewhere enters here.

    `reference` is a loopback channel recorded beside the others, and `findings` are the device's own.
    """

    recording: Signal
    played: Signal
    _: KW_ONLY
    reference: Signal | None = None
    findings: tuple[Finding, ...] = ()

    def __post_init__(self) -> None:
        require_same_rate(recording=self.recording, stimulus=self.played)
        if self.reference is not None:
            require_same_rate(recording=self.recording, reference=self.reference)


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
