"""The checkout of a soundcard whose outputs are wired to its inputs, after Vanderkooy and Mann."""

from .procedure import qualify
from .sheet import Fault, Qualification, Reading

__all__ = ["Fault", "Qualification", "Reading", "qualify"]
