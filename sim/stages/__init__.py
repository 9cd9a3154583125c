"""The kinds of stage from which rigs are built, with one module for each family.

`KINDS` maps the `kind` in a rig file to its class, in the order in which `sweeprig list` shows them. To add a stage,
derive it from `Stage` in the module of its family, list it here, and export it from `sweeprig.sim`.
"""

from ..stage import Stage
from .consumer import AutomaticGain, Codec, MuteStart
from .glitches import Clicks, Dropouts, Voice
from .linear import Delay, Filter, Gain, ImpulseResponse, Route
from .loudspeaker import Loudspeaker
from .noise import Hum, Noise, NoiseFile
from .nonlinear import Clip, Crossover, Hammerstein, Polynomial, Wiener, WienerHammerstein
from .room import Room
from .soundcard import Adc, Dac, DcOffset, Quantiser, Resampler
from .time_variance import ClockDrift, ClockWander, Fan, GainDrift, Heating, Jitter, Speed
from .turntable import Turntable
from .volterra import Volterra

_GROUPS: tuple[tuple[type[Stage], ...], ...] = (
    (Gain, Delay, Filter, Route),
    (Polynomial, Hammerstein, Wiener, WienerHammerstein, Volterra, Clip, Crossover, Loudspeaker),
    (Room, ImpulseResponse, Turntable),
    (Noise, Hum, NoiseFile, Clicks, Voice),
    (ClockDrift, Speed, ClockWander, Jitter, Fan, GainDrift, Heating),
    (Dac, Adc, Quantiser, Resampler, Dropouts, DcOffset),
    (AutomaticGain, Codec, MuteStart),
)
KINDS = {stage.kind: stage for group in _GROUPS for stage in group}
