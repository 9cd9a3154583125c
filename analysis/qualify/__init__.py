"""Qualify a soundcard by a loopback test, with its outputs wired to its inputs.

The tests follow Vanderkooy and Mann, "An Open-Source Electroacoustic Measurement System", part 1. `procedure` runs them
in order, on the `Loopback` of `loopback`, which plays the signals and collects the result:

- `wiring`: the cables, latency, skew and polarity, from short sweeps.
- `steady_tone`: noise, DC offset, clock drift and dropouts, from silence and a sine.
- `response`: gain, passband, hidden resampling and direct monitoring, from a long sweep.
- `crosstalk`: leaks between the channels and through the power supply, from five tones.
- `overload`: THD against level, and the highest safe level for an MLS.

The thresholds marked "empirical" were set by experiment, on simulated cards.
"""

from .loopback import Fault, Qualification, Reading
from .procedure import qualify

__all__ = ["Fault", "Qualification", "Reading", "qualify"]
