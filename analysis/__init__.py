"""Stimuli, estimators and scores. Nothing here can see a virtual rig."""

from .calibration import Calibration
from .corrections import correct
from .custom import CustomMethod, custom_metric
from .distortion.hammerstein import HammersteinModel
from .division import deconvolve
from .estimate import Estimate
from .foreign import estimate_response
from .intervals import harmonics_interval, response_interval
from .loudspeaker.envelope import energy_time_curve
from .loudspeaker.gating import Gated, gate, reflection_free_s
from .loudspeaker.near_field import splice
from .loudspeaker.spectra import group_delay_s, smoothed_response
from .loudspeaker.waterfall import TimeFrequency, spectral_decay, spectrogram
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
from .room import RoomParameters, room_parameters
from .scoring import Scores, score
from .tables import Curves, Harmonics
from .trust import examine
from .turns import Turns

__all__ = [
    "Calibration",
    "Curves",
    "CustomMethod",
    "Estimate",
    "ExponentialSweep",
    "Gated",
    "HammersteinModel",
    "Harmonics",
    "InverseRepeatedSequence",
    "LinearSweep",
    "Method",
    "Mls",
    "Multisine",
    "NoiseAnalyser",
    "RoomParameters",
    "Scores",
    "SilenceSweep",
    "SteppedSine",
    "SynchronizedSweep",
    "TimeFrequency",
    "Turns",
    "correct",
    "custom_metric",
    "deconvolve",
    "energy_time_curve",
    "estimate_response",
    "examine",
    "gate",
    "group_delay_s",
    "harmonics_interval",
    "reflection_free_s",
    "response_interval",
    "room_parameters",
    "score",
    "smoothed_response",
    "spectral_decay",
    "spectrogram",
    "splice",
]
