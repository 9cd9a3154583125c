import numpy as np
import pytest

from sweeprig.analysis.dsp.stft import running_maximum


@pytest.mark.parametrize(("before", "after"), [(2, 2), (2, 1), (7, 0), (0, 3), (30, 0)])
def test_the_running_maximum_is_that_of_each_slice(before, after):
    values = np.random.default_rng(0).standard_normal((20, 3))
    expected = [values[max(n - before, 0) : n + after + 1].max(axis=0) for n in range(len(values))]
    assert np.array_equal(running_maximum(values, before, after), expected)
