"""The H1 estimator that averages the spectra of segments."""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import codes, db, heard, recorded
from sweeprig.analysis import NoiseAnalyser, examine, response_interval
from sweeprig.core import InputError

RATE = 8000
SEGMENT = 2000
WHITE = {"rate": RATE, "spectrum": "white", "f2_hz": RATE / 2, "duration_s": 8, "gap_s": 0.3}
METHOD = NoiseAnalyser(**WHITE, segment_s=SEGMENT / RATE)
STIMULUS = METHOD.stimulus()


def tap(estimate, lag, channel=0):
    return estimate.response.samples[channel, lag - round(estimate.response.start_s * RATE)]


def test_it_gives_the_h1_of_scipy():
    capture = heard(STIMULUS, [1, 0.5, -0.3], noise=0.01)
    x, y = (each.samples[0, : 8 * RATE] for each in (STIMULUS, capture.recording))
    h1 = np.fft.irfft(scipy_signal.csd(x, y, nperseg=SEGMENT)[1] / scipy_signal.welch(x, nperseg=SEGMENT)[1])
    estimate = METHOD.estimate(capture)
    # The taps' noise is 1.4e-3. Ours begin after the first samples of the fade-in, and leave out what is below 10 Hz.
    ours = np.array([tap(estimate, lag) for lag in range(1000)])
    assert np.diff(ours) == pytest.approx(np.diff(h1[:1000]), abs=3e-4)
    assert response_interval(estimate, [1000]).mask.all()  # read from this tail, it would hold 62 % of the time


def test_an_echo_is_read_low_by_the_windows_autocorrelation_and_a_finding_says_so():
    echo = np.zeros(SEGMENT // 4 + 1)
    echo[[0, -1]] = 1, 0.5
    estimate = METHOD.estimate(heard(STIMULUS, echo))
    kept = 1 / 2 + 1 / (2 * np.pi)  # Hann's, at a quarter of its length
    assert tap(estimate, SEGMENT // 4) == pytest.approx(0.5 * kept, abs=0.01)  # the leakage scatters it by 0.003
    assert codes(estimate) == ["time_aliasing"]
    assert f"{-10 * np.log10((1 + 0.25 * kept**2) / 1.25):.1f} dB low" in estimate.findings[0].message


def test_each_channels_delay_is_taken_out_first():
    x = STIMULUS.samples[0]
    capture = recorded(STIMULUS, np.array([np.pad(x, (5000, 600)), np.pad(0.5 * x, (5600, 0))]) + 0.01)
    estimate = examine(capture, METHOD)
    assert [tap(estimate, 5000), tap(estimate, 5600, 1)] == pytest.approx([1, 0.5], abs=0.003)  # no bass below 10 Hz
    assert (codes(estimate), estimate.curves.columns["coherence"].min() > 0.9999) == ([], True)


@pytest.mark.parametrize("duration_s", [1, 8])
def test_few_segments_do_not_raise_the_coherence(duration_s):
    method = NoiseAnalyser(**WHITE | {"duration_s": duration_s}, segment_s=SEGMENT / RATE)
    stimulus = method.stimulus()
    estimate = method.estimate(heard(stimulus, [0.5], 0.5 * stimulus.samples[0, :RATE].std()))
    means = {
        name: rows[0, estimate.curves.frequencies_hz > 1000].mean() for name, rows in estimate.curves.columns.items()
    }
    assert means["coherence"] == pytest.approx(0.5, abs=0.03)  # three standard errors; 7 segments would read 0.57
    assert (means["h1_gain_db"], means["h2_gain_db"]) == pytest.approx((db(0.5), 0), abs=0.5)  # likewise
    assert "time_aliasing" not in codes(estimate)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"segment_s": 5}, "segment_s is 5"),
        ({"segment_s": 0}, "0 samples"),
        ({"segment_s": 1, "response_s": 1}, "both"),
    ],
)
def test_a_segment_that_cannot_be_used_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        NoiseAnalyser(**WHITE, **keys)
