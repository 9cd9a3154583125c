"""The methods. A new one needs its file, and its name here and in the package's exports."""

from ..method import Method
from .ess import ExponentialSweep
from .mls import Mls
from .rpms import Multisine
from .sss import SynchronizedSweep

_METHODS: tuple[type[Method], ...] = (ExponentialSweep, SynchronizedSweep, Mls, Multisine)
METHODS = {method.kind: method for method in _METHODS}
