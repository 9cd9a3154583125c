"""The kinds of stage. A new one needs its file, and its name here and in the package's exports."""

from ..stage import Stage
from .glitches import Clicks, Dropouts
from .linear import Delay, Filter, Gain, ImpulseResponse, Route
from .loudspeaker import Loudspeaker
from .noise import Hum, Noise, NoiseFile
from .nonlinear import Clip, Crossover, Hammerstein, Polynomial, Wiener, WienerHammerstein
from .room import Room
from .soundcard import Adc, Dac, DcOffset, Quantiser, Resampler
from .time_variance import ClockDrift, ClockWander, Fan, GainDrift, Heating, Jitter
from .volterra import Volterra

_STAGES: tuple[type[Stage], ...] = (
    Gain,
    Delay,
    Filter,
    Route,
    Polynomial,
    Hammerstein,
    Wiener,
    WienerHammerstein,
    Volterra,
    Clip,
    Crossover,
    Loudspeaker,
    Room,
    ImpulseResponse,
    Noise,
    Hum,
    NoiseFile,
    Clicks,
    ClockDrift,
    ClockWander,
    Jitter,
    Fan,
    GainDrift,
    Heating,
    Dac,
    Adc,
    Quantiser,
    Resampler,
    Dropouts,
    DcOffset,
)
KINDS = {stage.kind: stage for stage in _STAGES}
