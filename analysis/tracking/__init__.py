"""Distortion that is read in the time domain, with filters that track an exponential sweep through its raw capture.

`sweeps` finds each recorded sweep and takes out its linear part. `rub_and_buzz` reads the peaks of what lies far above
the sweep's frequency, and `harmonics` the lowest orders, also right after the sweep's start.
"""
