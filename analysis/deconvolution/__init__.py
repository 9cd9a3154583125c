"""From a capture to an impulse response.

`inverse` builds and applies the regularised inverse filter. There are three estimators, one for each kind of stimulus:
`aperiodic` for sweeps, `periodic` for MLS and multisines, and `broadband` for noise and music, to which `dual_channel`
adds the coherence, and `segments` an FFT analyser's H1. The first two hand over to the third where division would be
biased. `selection` chooses among several responses, and `loops` recognises a player that loops. `sweep_window` places a
sweep's window, from `decay` and `pre_ringing`. All estimators end in `windowing`, which cuts the response out and makes
an `Estimate` of it, with the warnings of `findings`. `reference` divides an estimate by a loopback's, and `repetition`
finds the repeats in a stimulus of unknown origin.
"""
