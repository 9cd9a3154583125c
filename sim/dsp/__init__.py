"""The signal processing that the simulated stages share.

`kernel` holds a linear system as its impulse response, and `filters` designs such systems. `tones` holds the steady
state under a sine as harmonic amplitudes. `time_warp` gives the slow random drift of clocks, gains and moving air.
None of this is shared with `analysis`: the simulation judges the analysis, so a mistake must not be common to both.
"""
