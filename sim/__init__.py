"""Virtual rigs, and the truth about them."""

from .custom import CustomDistortion, CustomFilter
from .device import VirtualDevice
from .rig import Rig, load_rig
from .stages.clicks import Clicks
from .stages.clip import Clip, Crossover
from .stages.clock import ClockDrift, ClockWander, Jitter
from .stages.converters import Adc, Dac
from .stages.dc_offset import DcOffset
from .stages.delay import Delay
from .stages.dropouts import Dropouts
from .stages.fan import Fan
from .stages.filter import Filter
from .stages.gain import Gain
from .stages.gain_drift import GainDrift
from .stages.hammerstein import Hammerstein
from .stages.heating import Heating
from .stages.hum import Hum
from .stages.impulse_response import ImpulseResponse
from .stages.loudspeaker import Loudspeaker
from .stages.noise import Noise
from .stages.noise_file import NoiseFile
from .stages.polynomial import Polynomial
from .stages.quantiser import Quantiser
from .stages.resampler import Resampler
from .stages.room import Room
from .stages.route import Route
from .stages.volterra import Volterra
from .stages.wiener import Wiener, WienerHammerstein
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
