"""Virtual rigs, and the truth about them."""

from .custom import CustomDistortion, CustomFilter
from .device import VirtualDevice
from .rig import Rig, load_rig
from .stages.glitches import Clicks, Dropouts
from .stages.linear import Delay, Filter, Gain, ImpulseResponse, Route
from .stages.loudspeaker import Loudspeaker
from .stages.noise import Hum, Noise, NoiseFile
from .stages.nonlinear import Clip, Crossover, Hammerstein, Polynomial, Wiener, WienerHammerstein
from .stages.room import Room
from .stages.soundcard import Adc, Dac, DcOffset, Quantiser, Resampler
from .stages.time_variance import ClockDrift, ClockWander, Fan, GainDrift, Heating, Jitter
from .stages.volterra import Volterra
from .truth import Truth

__all__ = [
    "Adc",
    "Clicks",
    "Clip",
    "ClockDrift",
    "ClockWander",
    "Crossover",
    "CustomDistortion",
    "CustomFilter",
    "Dac",
    "DcOffset",
    "Delay",
    "Dropouts",
    "Fan",
    "Filter",
    "Gain",
    "GainDrift",
    "Hammerstein",
    "Heating",
    "Hum",
    "ImpulseResponse",
    "Jitter",
    "Loudspeaker",
    "Noise",
    "NoiseFile",
    "Polynomial",
    "Quantiser",
    "Resampler",
    "Rig",
    "Room",
    "Route",
    "Truth",
    "VirtualDevice",
    "Volterra",
    "Wiener",
    "WienerHammerstein",
    "load_rig",
]
