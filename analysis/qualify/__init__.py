"""The checkout of a soundcard whose outputs are wired to its inputs, after Vanderkooy and Mann."""

from .loopback import Fault, Qualification, Reading
from .procedure import qualify

__all__ = ["Fault", "Qualification", "Reading", "qualify"]
