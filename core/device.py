"""The one interface to soundcards and to simulated measurement chains (virtual rigs), and what it returns.

A `Device` plays a signal while it records, and returns a `Capture`. All analysis starts from a capture, so it
cannot tell a simulation from hardware or from a file. A `Finding` reports a fault that a device or an analysis saw.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Literal, Self, get_args

from .arguments import checks_signals
from .errors import InputError, unknown_name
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
    "stimulus_mismatch",
    "gain_change",
    "interference",
    "modulation_noise",
]


@dataclass(frozen=True)
class Finding:
    """A fault in a measurement, such as clipping, that its reader should know of.

    Parameters
    ----------
    code : str
        The kind of fault, for scripts to test. docs/findings.md explains each code.
    message : str
        The evidence and what to do about it, for people. Its wording may change between releases.
    """

    code: Code
    message: str

    def __post_init__(self) -> None:
        if self.code not in get_args(Code):
            raise unknown_name("finding code", self.code, get_args(Code))


@checks_signals
@dataclass(frozen=True)
class Capture:
    """A recording, together with the signal that was played.

    To analyse a recording that was made elsewhere, make a capture of it and its stimulus.

    Parameters
    ----------
    recording : Signal
        What was recorded, with a channel for each input.
    played : Signal
        The stimulus as it was sent to the device, at the recording's sample rate.
    reference : Signal, optional
        A loopback of the stimulus that was recorded beside the other channels, for a dual-channel measurement.
    findings : tuple of Finding
        Faults that the device itself reported, such as lost samples.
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
    """Something that plays a signal and records the response: a virtual rig, a soundcard, or software.

    A device is opened with its sample rate, its channel maps and its tail, which is how long it goes on recording
    after the stimulus. Use it in a `with` block, which closes it. A subclass sets `rate` and defines `play_record`.

    Attributes
    ----------
    rate : int
        The sample rate in Hz.
    hardware : bool
        Whether it makes real sound. The harness then checks the levels with a quiet sweep first, takes a capture again
        after a dropout, keeps every capture of a run, and runs one trial at a time. By default it is False.
    """

    rate: int
    hardware: bool = False

    @abstractmethod
    def play_record(self, signal: Signal) -> Capture:
        """Play a signal, and record until the tail has passed.

        Parameters
        ----------
        signal : Signal
            The stimulus, at the device's sample rate.

        Returns
        -------
        Capture
            The recording, with the stimulus and any faults that the device reported.

        Raises
        ------
        InputError
            If the signal is unfit for the device, or too loud to be safe.
        DeviceError
            If the device fails.
        """

    @checks_signals
    def check(self, signal: Signal) -> None:
        """Raise InputError, without playing anything, if `play_record` would refuse a signal as unfit or unsafe.

        Parameters
        ----------
        signal : Signal
            The stimulus that is to be played.
        """
        if signal.rate != self.rate:
            raise InputError(f"the signal is at {signal.rate} Hz and the device at {self.rate} Hz. Use one rate")

    def close(self) -> None:  # noqa: B027 (a device that holds nothing need not define it)
        """Release whatever the device holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
