"""The kinds of stage. A new one needs its file, and its name here and in the package's exports."""

from ..stage import Stage
from .clicks import Clicks
from .clip import Clip, Crossover
from .clock import ClockDrift, ClockWander, Jitter
from .converters import Adc, Dac
from .dc_offset import DcOffset
from .delay import Delay
from .dropouts import Dropouts
from .fan import Fan
from .filter import Filter
from .gain import Gain
from .gain_drift import GainDrift
from .hammerstein import Hammerstein
from .heating import Heating
from .hum import Hum
from .impulse_response import ImpulseResponse
from .loudspeaker import Loudspeaker
from .noise import Noise
from .noise_file import NoiseFile
from .polynomial import Polynomial
from .quantiser import Quantiser
from .resampler import Resampler
from .room import Room
from .route import Route
from .volterra import Volterra
from .wiener import Wiener, WienerHammerstein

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
