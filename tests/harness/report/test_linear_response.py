"""The curves that the plots draw."""

import numpy as np
import pytest

from sweeprig.analysis import Estimate
from sweeprig.core import Signal
from sweeprig.harness.report.linear_response import PlottedResponse


def test_a_smoothed_curve_is_flat_up_to_the_edges_of_the_valid_band():
    plotted = PlottedResponse(Estimate(Signal(np.ones(8), 8000), band_hz=(100, 3000)), None)
    bins_hz = plotted.spectra[0]
    flat = ((bins_hz >= 100) & (bins_hz <= 3000)) * 1.0
    assert plotted.smoothed_db(flat, np.geomspace(100, 3000, 50), 6) == pytest.approx(0, abs=1e-9)
