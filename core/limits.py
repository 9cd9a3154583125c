"""Sizes past which sweeprig refuses the work with a clear error, instead of running out of memory.

docs/files.md lists them for users.
"""

from .errors import InputError

MIN_RATE = 1_000  # Hz; anything lower is probably a rate in kHz
MAX_RATE = 1_536_000  # Hz: 32 times 48 kHz, the fastest of audio converters
MAX_SAMPLES = 2**28  # over all channels: 2 GiB as float64
MAX_CHANNELS = 256  # more is probably an array with time on its first axis
MAX_TEXT_BYTES = 2**26  # 64 MiB, far above any curve, scenario or exported response
MAX_NESTING = 32  # levels of lists and tables in a TOML file; far deeper ones overflow the stack
MAX_TRIALS = 1_000_000  # measurements in one batch; more is probably a slip in the lists of settings to combine


def check_size(what: str, length: float, channels: int = 1) -> None:
    """Raise InputError if `channels` of `length` samples would be too large. `what` names them in the message."""
    if length * channels > MAX_SAMPLES:
        raise InputError(
            f"{what} would hold {length * channels:,.9g} samples, and the limit is {MAX_SAMPLES:,}. "
            "Shorten it, or use fewer channels or a lower rate"
        )
