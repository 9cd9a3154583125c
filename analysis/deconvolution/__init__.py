"""From a capture to an impulse response.

`inverse` builds and applies the regularised inverse filter. There are three estimators, one for each kind of stimulus:
`aperiodic` for sweeps, `periodic` for MLS and multisines, and `dual_channel` for noise and music. All three end in
`windowing`, which cuts the response out and makes an `Estimate` of it, with the warnings of `findings`. `reference`
divides an estimate by a loopback's, and `repetition` finds the repeats in a stimulus of unknown origin.
"""
