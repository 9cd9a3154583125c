"""Room impulse responses for the `room` stage, by image sources and ray tracing.

`model` describes a room and checks it, `engine` has pyroomacoustics simulate it, `tuning` adjusts its absorption to a
reverberation time, and `cache` keeps the responses on disk. `modes` replaces a shoebox's bass by its modes.
"""
