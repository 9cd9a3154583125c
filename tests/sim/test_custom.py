"""A user's own names never take the place of the simulator's."""

import numpy as np
import pytest

from sweeprig import sim
from sweeprig.core import InputError


def test_a_private_helper_leaves_the_truth_alone():
    class Soft(sim.CustomDistortion):
        def _slope(self):
            return 2

        def _curve(self, x):
            return np.tanh(self._slope() * x)

        def curve(self, x):
            return self._curve(x) / 4

    response = sim.VirtualDevice(sim.Rig([Soft()]), rate=8000).truth().small_signal_response()
    assert response.samples.sum() == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore:Field name")
def test_a_name_that_the_simulator_uses_is_refused():
    with pytest.raises(InputError, match="Taps defines kernel"):

        class Taps(sim.CustomFilter):
            kernel: tuple[float, ...]

    with pytest.raises(InputError, match="Hiss defines noise"):

        class Hiss(sim.CustomDistortion):
            def noise(self):
                return 0
