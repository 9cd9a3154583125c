"""From a device's name on the command line to its rig, and from a rig to the truth for a method."""

from ..analysis import Method
from ..core import InputError, Signal
from ..sim import Rig, Truth, load_rig

SMALL_SIGNAL = "the small-signal response"


def rig_of(spec: str) -> Rig:
    """The rig that `sim:RIG` names."""
    scheme, _, name = spec.partition(":")
    if scheme.lower() == "hw":
        raise InputError(f"the device is {spec!r}, and this version drives no soundcard. Use generate and analyze")
    if scheme.lower() != "sim" or not name:
        raise InputError(
            f"the device is {spec!r}. Give sim:RIG, where RIG is a TOML file or a name from `sweeprig list`"
        )
    return load_rig(name)


def truth_for(truth: Truth, method: Method, stimulus: Signal) -> tuple[Signal, str]:
    """The linear response that this method estimates, and what that means."""
    if not truth.depends_on_drive:
        return truth.small_signal_response(), "the rig's linear response"
    if method.drive == "tone":
        return truth.tone_response(method.level_db), "the gain of the fundamental for sines at this level"
    return truth.best_fit_response(stimulus), "the best linear fit for this stimulus"
