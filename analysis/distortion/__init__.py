"""Harmonics, from sweeps and from steady tones, and the model that they give."""
