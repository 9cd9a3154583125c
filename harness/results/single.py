"""The results of one measurement, one room and one comparison."""

from typing import Any, Literal

from pydantic import Field

from ...core import Finding
from ...core.model import Model
from .common import Result, StimulusFacts, StoredResponse


class ScoredAgainst(Model):
    """The scores of a measurement on a virtual rig."""

    truth: StoredResponse
    meaning: str
    band_hz: tuple[float, float]
    values: dict[str, float]
    absent: dict[str, str]


class Origin(Model):
    """Where one channel of the response was played and recorded."""

    output: int
    input: int
    position: int


class Gate(Model):
    """How long after the first arrival the gated response ends, and the lowest frequency at which it holds."""

    gate_s: float
    lowest_hz: float
    splice_hz: float | None


class KernelLimits(Model):
    """The band and the peak level within which the Hammerstein kernels hold."""

    band_hz: tuple[float, float]
    level_db: float


class Measurement(Result):
    """The result of `measure` or `analyze`."""

    kind: Literal["measurement"] = "measurement"
    source: str
    method: dict[str, Any] | None  # None for a stimulus that came without parameters
    rig: dict[str, Any] | None = None
    seed: int | None = None
    rate: int
    channels: int
    delay_s: float | None
    onset_s: float | None
    ir_start_s: float
    drift_ppm: float | None
    band_hz: tuple[float, float] | None
    spoiled_hz: tuple[tuple[float, float], ...] = ()
    variance_db: float | None = None
    repairs: tuple[Finding, ...] = ()
    silent_channels: tuple[int, ...]
    origins: tuple[Origin, ...]
    referenced: bool
    stimulus: StimulusFacts
    retakes: int = 0
    analysis: dict[str, Any]  # the corrections and analyses that were asked for
    gate: Gate | None
    kernels: KernelLimits | None
    responses: dict[str, StoredResponse]  # those beside ir.wav
    scores: ScoredAgainst | None = None
    notes: tuple[str, ...] = ()


class Room(Result):
    """The result of `room`. `values` and `reasons` hold a row of bands for each channel."""

    kind: Literal["room"] = "room"
    source: str
    rate: int
    channels: int
    onsets_s: tuple[float | None, ...]
    bands_hz: tuple[float, ...]
    values: dict[str, list[list[float | None]]]
    intervals: dict[str, list[list[list[float | None]]]] = Field(default_factory=dict)  # the lower ends, and the upper
    reasons: list[list[str]]


class Comparison(Result):
    """The result of `compare`. Differences are the second less the first, and means are over log frequency."""

    kind: Literal["comparison"] = "comparison"
    sources: tuple[str, str]
    channel: int
    band_hz: tuple[float, float]
    smoothing: float | None
    largest_db: float
    largest_at_hz: float
    mean_db: float
    rms_db: float
