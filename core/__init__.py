"""The types that every other part shares."""

from .audio import read_audio, read_response, write_audio
from .curves import Curve, read_curve
from .device import Capture, Device, Finding
from .errors import DeviceError, InputError, SweeprigError
from .signal import Signal

__all__ = [
    "Capture",
    "Curve",
    "Device",
    "DeviceError",
    "Finding",
    "InputError",
    "Signal",
    "SweeprigError",
    "read_audio",
    "read_curve",
    "read_response",
    "write_audio",
]
