"""The methods. A new one needs its file, and its name here and in the package's exports."""

from ..method import Method
from .ess import ExponentialSweep
from .irs import InverseRepeatedSequence
from .linear import LinearSweep
from .mls import Mls
from .noise import NoiseAnalyser
from .rpms import Multisine
from .silence import SilenceSweep
from .sss import SynchronizedSweep
from .stepped import SteppedSine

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
