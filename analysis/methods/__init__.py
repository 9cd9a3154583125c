"""The methods. A new one needs its file, and its name here and in the package's exports."""

from .base import Method
from .mls import InverseRepeatedSequence, Mls
from .multisine import Multisine
from .noise import NoiseAnalyser
from .silence_sweep import SilenceSweep
from .stepped import SteppedSine
from .sweeps import ExponentialSweep, LinearSweep, SynchronizedSweep

_METHODS: tuple[type[Method], ...] = (
    ExponentialSweep,
    SynchronizedSweep,
    LinearSweep,
    Mls,
    InverseRepeatedSequence,
    Multisine,
    NoiseAnalyser,
    SteppedSine,
    SilenceSweep,
)
METHODS = {method.kind: method for method in _METHODS}
