"""Sizes past which sweeprig refuses the work instead of running out of memory."""

from .errors import InputError

MIN_RATE = 1_000
MAX_RATE = 1_536_000
MAX_SAMPLES = 2**28  # over all channels: 2 GiB as float64
MAX_CHANNELS = 256
MAX_TEXT_BYTES = 2**26
MAX_NESTING = 32  # lists and tables within each other
MAX_TRIALS = 1_000_000


def check_size(what: str, length: float, channels: int = 1) -> None:
    """Refuse a signal that is too large, before it is allocated."""
    if length * channels > MAX_SAMPLES:
        raise InputError(
            f"{what} would hold {length * channels:,.9g} samples, and the limit is {MAX_SAMPLES:,}. "
            "Shorten it, or use fewer channels or a lower rate"
        )
