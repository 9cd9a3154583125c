"""The types that every other part shares."""

from .audio import read_audio, write_audio
from .capture import Capture
from .curves import Curve, read_curve
from .device import Device
from .errors import DeviceError, InputError, SweeprigError
from .finding import Finding
from .responses import read_response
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
