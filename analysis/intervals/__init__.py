"""95 % confidence intervals for the error that steady noise leaves in a result.

`response` gives those of the frequency response and the harmonics, from the noise that `tail_noise` reads in the
impulse response's tail. `coverage` counts how often intervals contain a known truth.
"""

from .coverage import harmonics_coverage as harmonics_coverage  # RENAMED
from .coverage import response_coverage as response_coverage  # RENAMED
from .coverage import room_coverage as room_coverage  # RENAMED
from .response import harmonics_interval as harmonics_interval  # RENAMED
from .response import response_interval as response_interval  # RENAMED
