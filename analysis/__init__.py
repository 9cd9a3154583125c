"""Stimuli, estimators and scores. Nothing here can see a virtual rig."""

from .division import deconvolve
from .estimate import Estimate
from .foreign import estimate_response
from .method import Method
from .methods.ess import ExponentialSweep
from .methods.irs import InverseRepeatedSequence
from .methods.linear import LinearSweep
from .methods.mls import Mls
from .methods.noise import NoiseAnalyser
from .methods.rpms import Multisine
from .methods.silence import SilenceSweep
from .methods.sss import SynchronizedSweep
from .methods.stepped import SteppedSine
from .scoring import Scores, score

__all__ = [
    "Estimate",
    "ExponentialSweep",
    "InverseRepeatedSequence",
    "LinearSweep",
    "Method",
    "Mls",
    "Multisine",
    "NoiseAnalyser",
    "Scores",
    "SilenceSweep",
    "SteppedSine",
    "SynchronizedSweep",
    "deconvolve",
    "estimate_response",
    "score",
]
