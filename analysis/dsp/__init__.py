"""Signal processing on plain arrays, which the estimators and analyses share.

Nothing here knows what an `Estimate` is. The modules hold the analytic signal, frequency bands, delay and clock drift,
noise spectra, the peaks of an impulse response, and short-time spectra.
"""
