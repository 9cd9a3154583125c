"""95 % confidence intervals for the error that steady noise leaves in a result.

`response` gives those of the frequency response and the harmonics, from the noise that `tail_noise` reads in the
impulse response's tail. `coverage` counts how often intervals contain a known truth.
"""
