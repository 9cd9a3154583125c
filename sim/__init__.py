"""Simulated measurement rigs, and the ground truth about them.

A `Rig` is a list of stages that stands in for a soundcard, a device under test and a room. A `VirtualDevice` plays
signals through a rig, and its `Truth` gives what a perfect measurement would find. This package judges
`sweeprig.analysis`, so the two share no code but the basic tools in `sweeprig.core`.

From the top down: `device` and `custom` face the user, `truth` derives the exact results, `rig` reads and runs a chain
of stages, `stages` holds each kind and `stage` their base class. `rooms`, `driver` and `dsp` hold the room acoustics,
the loudspeaker's equations and the filters that the stages use.
"""

from .custom import CustomDistortion, CustomFilter
from .device import VirtualDevice
from .rig import Rig, load_rig
from .stages.consumer import AutomaticGain, Codec, MuteStart
from .stages.glitches import Clicks, Dropouts, Voice
from .stages.linear import Delay, Filter, Gain, ImpulseResponse, Route
from .stages.loudspeaker import Loudspeaker
from .stages.noise import Hum, Noise, NoiseFile
from .stages.nonlinear import Clip, Crossover, Hammerstein, Polynomial, Wiener, WienerHammerstein
from .stages.room import Room
from .stages.soundcard import Adc, Dac, DcOffset, Quantiser, Resampler
from .stages.time_variance import ClockDrift, ClockWander, Fan, GainDrift, Heating, Jitter, Speed
from .stages.turntable import Turntable
from .stages.volterra import Volterra
from .truth import Truth

__all__ = [
    "Adc",
    "AutomaticGain",
    "Clicks",
    "Clip",
    "ClockDrift",
    "ClockWander",
    "Codec",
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
    "MuteStart",
    "Noise",
    "NoiseFile",
    "Polynomial",
    "Quantiser",
    "Resampler",
    "Rig",
    "Room",
    "Route",
    "Speed",
    "Truth",
    "Turntable",
    "VirtualDevice",
    "Voice",
    "Volterra",
    "Wiener",
    "WienerHammerstein",
    "load_rig",
]
