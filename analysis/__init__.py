"""Stimuli, estimators and scores. Nothing here can see a virtual rig."""

from .division import deconvolve
from .estimate import Estimate
from .foreign import estimate_response
from .method import Method
from .methods.ess import ExponentialSweep
from .methods.mls import Mls
from .methods.rpms import Multisine
from .methods.sss import SynchronizedSweep
from .scoring import Scores, score

__all__ = [
    "Estimate",
    "ExponentialSweep",
    "Method",
    "Mls",
    "Multisine",
    "Scores",
    "SynchronizedSweep",
    "deconvolve",
    "estimate_response",
    "score",
]
