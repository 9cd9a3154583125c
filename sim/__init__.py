"""Virtual rigs, and the truth about them."""

from .device import VirtualDevice
from .rig import Rig, load_rig
from .stages.clock import ClockDrift
from .stages.delay import Delay
from .stages.filter import Filter
from .stages.gain import Gain
from .stages.noise import Noise
from .stages.polynomial import Polynomial
from .stages.room import Room
from .stages.route import Route
from .truth import Truth

__all__ = [
    "ClockDrift",
    "Delay",
    "Filter",
    "Gain",
    "Noise",
    "Polynomial",
    "Rig",
    "Room",
    "Route",
    "Truth",
    "VirtualDevice",
    "load_rig",
]
