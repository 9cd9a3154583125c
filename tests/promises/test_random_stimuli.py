"""What a stored seed means. NumPy may change a distribution's numbers in any release, and a stimulus with them.

A recording is analysed against the stimulus that its parameters make, so these values must never change. They are those
of the first release with NumPy 2.4. If a new NumPy fails here, keep the values, and restore the algorithm.
"""

import numpy as np
import pytest

from sweeprig.analysis import Multisine, NoiseAnalyser

PINNED = [
    (Multisine, {"seed": 0}, [2.137082218, -1.088255473, -1.064105562]),
    (Multisine, {"seed": 2147483653, "spectrum": "white"}, [1.359916823, 0.06299735, -4.786545326]),
    (Multisine, {"seed": 7, "averaging": "asynchronous", "repeats": 3}, [8.956825818, 0.077088534, -3.918010116]),
    (NoiseAnalyser, {"seed": 0, "duration_s": 4}, [-4.123455451, 5.119651274, -3.223141335]),
    (
        NoiseAnalyser,
        {"seed": 2147483653, "spectrum": "white", "duration_s": 1, "repeats": 2},
        [3.964559785, -0.221030976, 1.153967206],
    ),
]


@pytest.mark.parametrize(("method", "keys", "pinned"), PINNED)
def test_a_seed_gives_the_stimulus_that_it_always_gave(method, keys, pinned):
    samples = method(rate=8000, **keys).stimulus().samples[0]
    # Every sample counts in each sum, and one changed random number moves them by far more than an FFT's rounding does.
    sums = np.cos(np.outer([0.1, 0.7, 1.9], np.arange(len(samples)))) @ samples
    assert sums == pytest.approx(pinned, abs=1e-8)
