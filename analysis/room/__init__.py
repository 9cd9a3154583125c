"""Room parameters after ISO 3382-1."""

from .parameters import DecayCurve, RoomParameters, room_parameters

__all__ = ["DecayCurve", "RoomParameters", "room_parameters"]
