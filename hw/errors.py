"""The two ways in which a capture on a soundcard ends early. Both exceptions keep what was recorded.

A `Capture` is a recording with its stimulus, and with warnings about it, which are called findings.
"""

from ..core import Capture, DeviceError


class StreamError(DeviceError):
    """PortAudio or the soundcard failed.

    Attributes
    ----------
    capture : Capture or None
        What had been recorded, with a `truncated` finding, or None if nothing had.
    stalled : bool
        Whether the stream died while PortAudio itself still responds, so that another take may succeed.
    """

    capture: Capture | None = None
    stalled: bool = False


class Interrupted(KeyboardInterrupt):
    """Ctrl-C was pressed during a capture, and the output has been faded out.

    Attributes
    ----------
    capture : Capture or None
        What had been recorded, with a `truncated` finding, or None if nothing had.
    """

    capture: Capture | None = None
