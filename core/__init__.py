"""The types and file formats that every other layer shares.

A `Device` plays a `Signal` and returns a `Capture`. Anything wrong with a measurement is a `Finding`, and anything
that stops one is a `SweeprigError`. The readers take audio files, impulse responses and frequency-response curves.
"""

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
