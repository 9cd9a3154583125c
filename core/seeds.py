"""Random generators that depend on a seed and a name, and on nothing else.

Each stimulus, and each stage of a simulated signal chain, draws from a stream of its own. So adding a stage, or running
on another number of processes, changes no other noise.
"""

import hashlib

import numpy as np


def generator(seed: int, *names: str | int) -> np.random.Generator:
    """Return an independent random stream for each seed and each sequence of names, seeded by their SHA-256."""
    digest = hashlib.sha256("\0".join(map(str, (seed, *names))).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest, "little")))
