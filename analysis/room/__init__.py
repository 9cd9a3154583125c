"""Room parameters after ISO 3382-1."""

from .onset import RawRecording
from .parameters import DecayCurve, RoomParameters, room_parameters

__all__ = ["DecayCurve", "RawRecording", "RoomParameters", "room_parameters"]
