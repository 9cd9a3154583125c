"""The base class of every stage, and what a stage knows about the capture that it is part of.

A rig is a chain of stages that stands in for a soundcard, a device under test and a room. A capture is one
stimulus played through it and recorded. A stage's keys are its settings, in Python and in a rig's TOML file alike.

Each stage describes itself twice. `Stage.process` simulates it in the time domain, and that makes the recording. The
other methods state its exact behaviour: impulse response, steady-state harmonics and noise spectrum. `truth.py`
combines those statements into the truth, the result that a perfect measurement would give.

Stages are immutable. All that changes from one capture to the next is handed to them in a `Context`.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ..core import InputError
from ..core.arrays import Band, Complex, Real
from ..core.model import Channel, Model, Positive
from ..core.seeds import generator
from .dsp.kernel import IDENTITY, Kernel
from .dsp.tones import Tones

Fault = Literal["noise", "distortion", "clock", "variance", "clicks", "interference", "dropouts"]
EventKind = Literal["click", "clap", "speech", "whistle", "lost", "inserted", "muted"]
Distribution = Callable[[np.random.Generator, int], Real]  # draws that many random values


def _require_rising(band_hz: Band) -> Band:
    if band_hz[0] >= band_hz[1]:
        raise InputError(f"it is {list(band_hz)}; the lower frequency comes first")
    return band_hz


FrequencyBand = Annotated[tuple[Positive, Positive], AfterValidator(_require_rising)]


@dataclass(frozen=True)
class Event:
    """A click, a voice or a dropout in a simulated recording.

    Attributes
    ----------
    kind : {"click", "clap", "speech", "whistle", "lost", "inserted", "muted"}
        What happened. The last three are dropouts: samples that were lost, inserted as silence, or set to zero.
    stage : str
        The name of the stage that caused the event.
    time_s : float
        Where the event begins, in seconds from the first sample of the recording.
    duration_s : float
        How long the event lasts at the stage that caused it, in seconds.
    """

    kind: EventKind
    stage: str
    time_s: float
    duration_s: float


@dataclass(frozen=True)
class Context:
    """The circumstances of one capture, as one stage sees them.

    Attributes
    ----------
    rate : int
        The sample rate in Hz.
    seed : int
        The device's seed, from which the stage's random numbers derive.
    name : str
        The stage's name. A part of a composite stage has a path, such as "adc/quantiser".
    rig_stage_name : str
        The name of the stage that the user wrote, such as "adc". Errors cite this name.
    capture_index : int
        How many captures came before this one.
    start_time_s : float
        The rig's clock at the start of the capture. The clock runs on from one capture to the next.
    stimulus_samples, recorded_samples : int
        The length of the stimulus, and that of the recording once it has been made.
    margin : int
        How many extra samples a stage receives at each end of the capture, to hold filters' pre-ringing and to let
        noise settle. Time zero, the start of the stimulus, is at this index.
    full_scale_spl_db : float or None
        The sound pressure level of a signal with an RMS of 1.0, if the rig states one.
    stages : mapping
        All stages of the rig, in order and by name.
    state : dict
        What stages keep from one capture to the next, such as a voice coil's temperature, by stage name.
    events : list of Event
        The clicks, voices and dropouts of this capture, each timed at the output of the stage that appended it.
    position : int
        The position of any turntable, counted from 1, for which the truth is stated.
    """

    rate: int
    seed: int = 0
    name: str = ""
    rig_stage_name: str = ""
    capture_index: int = 0
    start_time_s: float = 0.0
    stimulus_samples: int = 0
    recorded_samples: int = 0
    margin: int = 0
    full_scale_spl_db: float | None = None
    stages: Mapping[str, "Stage"] = field(default_factory=dict)
    state: dict[str, Real] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    position: int = 1

    def random(self, *names: str | int) -> np.random.Generator:
        """Return a generator that depends only on the seed, the stage's name, the capture's index and `names`."""
        return generator(self.seed, self.name, self.capture_index, *names)

    def persistent_random(self, *names: str | int) -> np.random.Generator:
        """Return a generator that is the same in every capture, for a process that runs on the rig's clock.

        The word "lasting" only names the stream. Another word would change the sound of every rig that uses it.
        """
        return generator(self.seed, self.name, "lasting", *names)

    def white_noise(
        self, channel: int, length: int, history: int = 0, draw: Distribution = np.random.Generator.standard_normal
    ) -> Real:
        """Return white noise for the `length` samples that the stage receives, and `history` samples before them.

        The noise is Gaussian with unit power, unless `draw` gives another distribution. One random stream runs
        forwards from time zero and another backwards. So each value is fixed by its time, and adding a stage that
        changes the margin does not shift the noise.
        """
        before_zero = draw(self.random(channel, "past"), self.margin + history)[::-1]
        return np.concatenate([before_zero, draw(self.random(channel), length - self.margin)])

    def times_s(self, length: int) -> Real:
        """Return the time on the rig's clock of each of the `length` samples that the stage receives."""
        return self.start_time_s + (np.arange(length) - self.margin) / self.rate


class Support(NamedTuple):
    """How many samples before and after an input sample the output that it causes can lie."""

    before: int
    after: int


class NoiseComponent(NamedTuple):
    """The spectrum of one noise source, which is uncorrelated with every other.

    `phasors` are complex RMS amplitudes with the shape (channels, frequencies). Each stands for a bin of
    `bin_width_hz` about its frequency, or for a spectral line if that width is zero.
    """

    frequencies_hz: Real
    phasors: Complex
    bin_width_hz: float = 0.0


class Stage(Model):
    """One element of a rig's signal chain. Only `kind` and the keys of its subclasses are public.

    There are three sorts of subclass:

    - A linear time-invariant stage defines `kernel`, from which all other methods follow.
    - A stage with a `fault` also defines `process`, and those methods of the truth that the fault affects. Its
      `kernel` is what remains when the fault is switched off.
    - A composite stage, such as a converter, defines `parts`.

    A plugin may not define any name that this class has (see `custom.py`). So give a new member a name that no user
    is likely to have chosen.

    Attributes
    ----------
    kind : str
        The stage's name in a rig file.
    fault : str or None
        The kind of imperfection that the stage adds, by which a device can switch it off.
    shifts_operating_point : bool
        Whether the stage adds DC, and so changes the small-signal gain of a later nonlinearity.
    acts_on_loopback : bool
        Whether the stage also acts on the channels that bypass the device under test.
    """

    kind: ClassVar[str]
    fault: ClassVar[Fault | None] = None
    shifts_operating_point: ClassVar[bool] = False
    acts_on_loopback: ClassVar[bool] = False

    name: str | None = Field(default=None, min_length=1, description="The stage's name, needed when a kind repeats.")
    channels: tuple[Channel, ...] | None = Field(
        default=None, min_length=1, description="The channels that the stage acts on. The others pass unchanged."
    )

    @model_validator(mode="after")
    def _run_key_checks(self) -> Self:
        if self.channels and len(set(self.channels)) < len(self.channels):
            raise InputError(f"channels: {list(self.channels)} names a channel twice")
        self.check_key_combination()
        return self

    def check_key_combination(self) -> None:
        """Refuse keys that are valid one by one but not together. This runs when the stage is made."""

    def check_in_context(self, context: Context) -> None:
        """Refuse what the sample rate, a file or the rest of the rig cannot support, before anything plays."""

    def require_one_of(self, *keys: str) -> str:
        """Return which of the alternative `keys` is set, and refuse anything but exactly one."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            raise InputError(f"give exactly one of {', '.join(keys)} (received {', '.join(given) or 'none'})")
        return given[0]

    def parts(self, context: Context) -> Iterable["Stage"]:
        """Return the simpler stages that take this one's place in the chain, in order."""
        return (self,)

    def kernel(self, context: Context) -> Kernel:
        """Return the impulse response with the stage's fault switched off."""
        return IDENTITY

    def process(self, samples: Real, context: Context) -> Real:
        """Return the output, fault included, for samples with the shape (channels, length)."""
        return self.kernel(context).apply(samples)

    def support_samples(self, context: Context) -> Support:
        """Return how far the stage spreads a signal in time.

        This sizes the margin, and the tail: the time for which the recording goes on after the stimulus.
        """
        kernel = self.kernel(context)
        return Support(max(0, -kernel.start), max(0, kernel.stop - 1))

    def small_signal_kernel(self, context: Context) -> Kernel:
        """Return the impulse response of a distorting stage in the limit of a vanishing input."""
        return self.kernel(context)

    def linear_input_limit(self, context: Context) -> float:
        """Return the input magnitude up to which a distorting stage is exactly its kernel."""
        return 0.0

    def steady_state_output(self, tones: Tones, context: Context) -> Tones:
        """Return the harmonics of the steady-state output for periodic inputs, with no random noise."""
        return tones.filtered(self.kernel(context))

    def best_fit_kernel(self, samples: Real, linear: Real, context: Context) -> Kernel:
        """Return the filter of `linear` that is nearest, in least squares, to the output for the input `samples`.

        `linear` is the part of `samples` that is linearly related to the stimulus. The two differ when an earlier
        stage has distorted the signal.
        """
        return self.kernel(context)

    def noise(self, channels: int, context: Context) -> Iterable[NoiseComponent]:
        """Return the spectra of the stationary noise that the stage adds to this many channels."""
        return ()

    def output_time_s(self, time_s: float, context: Context) -> float:
        """Return the time in the output to which a clock error or a dropout moves a moment of the input."""
        return time_s

    def bypass_channels_after(self, before: int) -> int:
        """Return how many of the last channels bypass the following stages, given how many bypassed those before.

        Bypass channels carry a soundcard's output straight to its input, for a loopback or for crosstalk.
        """
        return before

    def without_channel_mismatch(self) -> "Stage":
        """Return the stage without a soundcard's skew and crosstalk, which a reference channel cannot cancel."""
        return self
