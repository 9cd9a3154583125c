"""The kinds of stage. A new one needs its file, and its name here and in the package's exports."""

from ..stage import Stage
from .clock import ClockDrift
from .delay import Delay
from .filter import Filter
from .gain import Gain
from .noise import Noise
from .polynomial import Polynomial
from .room import Room
from .route import Route

_STAGES: tuple[type[Stage], ...] = (Gain, Delay, Filter, Route, Polynomial, Room, Noise, ClockDrift)
KINDS = {stage.kind: stage for stage in _STAGES}
