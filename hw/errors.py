"""The two ways in which a capture ends early. Both keep what was recorded."""

from ..core import Capture, DeviceError


class StreamError(DeviceError):
    """PortAudio or the card failed. `capture` is what had been recorded, if anything."""

    capture: Capture | None = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a capture. The output has been faded, and `capture` is what had been recorded, if anything."""

    capture: Capture | None = None
