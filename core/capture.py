"""What was played and what came back."""

from dataclasses import KW_ONLY, dataclass

from .finding import Finding
from .signal import Signal, require_same_rate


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
