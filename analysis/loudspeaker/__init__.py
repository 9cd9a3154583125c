"""What a loudspeaker engineer derives from an impulse response.

`gating` gives the quasi-anechoic response and splices a near-field response below it. `spectra` gives the smoothed
frequency response and the group delay. `time_frequency` gives the energy-time curve, the cumulative spectral decay and
the spectrogram. `near_field` adds the near fields of a vented box's cone and port.
"""
