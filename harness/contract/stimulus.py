"""The contract tests of a method's stimulus and parameters, which every method must pass.

A method generates a stimulus, such as a sweep, and estimates the impulse response from a recording of it. A result
stores the method's parameters, from which a later analysis generates the same stimulus again.

The contract is what sweeprig relies on in any method, built in or a user's. `self.make` creates the method under test,
and `play` records its stimulus through an ideal loopback. `level_db` is the stimulus's peak in dBFS.
"""

from typing import Any

import numpy as np
import pytest

from ...core import InputError
from ...core.model import summary_line
from .bench import RATE, ContractBase, db, play


class Stimulus(ContractBase):
    """Tests that a method is documented, that its stimulus is reproducible, and that it refuses bad parameters."""

    def test_it_explains_itself(self) -> None:
        """Require the texts that `sweeprig list`, the help and the reports show for the method and its parameters."""
        method = self.make()
        assert len(method.explanation) > len(summary_line(method)) > 0
        assert all(field.description for field in type(method).model_fields.values())

    def test_the_stimulus_peaks_at_its_level_and_comes_again_from_its_parameters(self) -> None:
        method = self.make(level_db=-7.5)
        stimulus = method.stimulus()
        assert (stimulus.rate, stimulus.channels) == (RATE, 1)
        assert db(np.abs(stimulus.samples).max()) == pytest.approx(-7.5)
        assert np.array_equal(type(method)(**method.model_dump(mode="json")).stimulus().samples, stimulus.samples)

    def test_another_stimulus_is_refused(self) -> None:
        """Require an error for a capture made with other parameters, which would give a wrong response.

        The other stimulus has more repeats or, for a method that need not average repeats, another silent gap.
        """
        with pytest.raises(InputError, match="Use the method that made the stimulus"):
            self.make().estimate(play(self.make(repeats=2) if self.averages else self.make(gap_s=2.5)))

    @pytest.mark.parametrize(
        ("values", "message"),
        [
            ({"f2_hz": 24001}, "Nyquist"),
            ({"f1_hz": 2000, "f2_hz": 1000}, "not below f2"),
            ({"level_db": 0.1}, "level_db"),
            ({"duration_s": 0}, "duration"),
            ({"repeat": 2}, "Did you mean 'repeats'"),
        ],
    )
    def test_impossible_parameters_are_refused(self, values: dict[str, Any], message: str) -> None:
        with pytest.raises(InputError, match=message):
            self.make(**values)
