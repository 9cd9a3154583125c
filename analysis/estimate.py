"""What a method makes of a capture."""

from dataclasses import KW_ONLY, dataclass

from ..core import Finding, Signal
from .tables import Curves, Harmonics

Band = tuple[float, float]


@dataclass(frozen=True)
class Estimate:
    """A linear impulse response at its true gain. Time zero is the start of the stimulus.

    A value that the data cannot support is None, and the findings give the reason.
    """

    response: Signal
    _: KW_ONLY
    band_hz: Band | None = None
    """Where the response is valid: the same analysis reads a wire there within 0.5 % (0.04 dB, 0.3 degrees)."""
    delay_s: float | None = None
    """The time of the first channel's interpolated peak."""
    onset_s: float | None = None
    """The time of its first arrival within 20 dB of that peak."""
    tail_s: Band | None = None
    """A late stretch of the response that no fade touches, in which to read the noise."""
    drift_ppm: float | None = None
    """How much faster the recorder's clock ran in the raw capture. It takes repeats, markers or a loopback to know."""
    variance_db: float | None = None
    """The energy by which the repeats differ from their mean beyond noise, re that mean. None if none shows."""
    spoiled_hz: tuple[Band, ...] = ()
    """Bands that a fault has hit, and that no repair has restored."""
    silent_channels: tuple[int, ...] = ()
    """The channels, counted from 1, that hold no answer to the stimulus."""
    referenced: bool = False
    """Whether it is relative to a reference channel or a stored loopback, whose arrival is then time zero."""
    harmonics: Harmonics | None = None
    """From rising exponential sweeps and stepped sines."""
    curves: Curves | None = None
    """What else the method measures, such as noise or coherence."""
    mls_response: Signal | None = None
    """The Silence Sweep's second linear response, from its carrier."""
    findings: tuple[Finding, ...] = ()
    repairs: tuple[Finding, ...] = ()
    """For each repair, the code of the finding and what was done."""
    notes: tuple[str, ...] = ()
    """Why something that is no fault was left out."""
