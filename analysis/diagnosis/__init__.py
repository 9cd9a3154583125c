"""Finding and repairing the faults of a measurement, from the capture alone.

`examine`, in `examination`, is the entry point. The other modules, in the order in which it uses them:

- `model`: where the stimulus lies in the recording, and what the estimated response predicts there.
- `timebase`: faults of the time axis. It draws on `repeat_timing` and `slips` where the stimulus repeats, on `drift`
  where it does not, and on `dropouts` for stretches that went silent.
- `clipping`: flat tops, and hard knees as `clipping_knee` fits them, which are only reported.
- `clicks`: impulsive noise, found by comparing repeats, or else by `single_shot_clicks`, which repairs the short ones
  with `click_interpolation`.
- `time_variance`: changes of the gain and the delay during the measurement.
- `faults`: the frequencies and harmonics that an unrepaired fault corrupts.
- `messages`: the sentences of the findings and repairs.

Times are sample indices of the recording unless a name gives another unit. A frame is one of the short-time spectra
of `dsp.stft`, about 5 ms long and a hop of half that from the next; a cell is one band of one frame. A threshold that
is marked "empirical" was set by experiment on simulated rigs, such as those of benchmarks/trust.py.
"""

from .examination import REPAIRS as REPAIRS
from .examination import examine as examine
