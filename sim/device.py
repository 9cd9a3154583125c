"""The virtual Device."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ..core import Capture, Device, InputError, Signal
from ..core.arrays import Real
from ..core.limits import MAX_CHANNELS, check_size
from ..core.model import Channel, Channels, Model, Rate, Seed
from .rig import Chain, Rig, load_rig
from .stage import Context, Fault
from .truth import Truth

_UNLIKE = 1e-4  # the share of power by which copies of one signal may differ, as they do in a dithered file


class _Settings(Model):
    rate: Rate
    seed: Seed
    outputs: Channels | None
    inputs: Channels | None
    reference: Channel | None
    tail_s: Annotated[float, Field(ge=0, le=3600)] | None
    without: frozenset[Fault]


class VirtualDevice(Device):
    """A rig behind the Device interface. `rig` may also be a built-in name or a path.

    The signal's channels feed the rig's channels `outputs` (by default 1, 2, ...); one channel feeds all that are
    named. The recording holds the rig's channels `inputs` (by default all but the loopback channel `reference`,
    which a rig whose `adc` has a loopback supplies by itself). It
    runs `tail_s` past the signal, by default until the rig's answer has died away. `without` switches off kinds of
    fault: "noise", "distortion", "clock", "variance", "clicks" and "dropouts".
    """

    def __init__(
        self,
        rig: Rig | str | os.PathLike[str],
        *,
        rate: int,
        seed: int = 0,
        outputs: Sequence[int] | None = None,
        inputs: Sequence[int] | None = None,
        reference: int | None = None,
        tail_s: float | None = None,
        without: Fault | Collection[Fault] = (),
    ) -> None:
        self.rig = rig if isinstance(rig, Rig) else load_rig(rig)
        routing: dict[str, Any] = {"outputs": outputs, "inputs": inputs, "reference": reference}
        off = frozenset([without] if isinstance(without, str) else without)
        self._settings = _Settings(rate=rate, seed=seed, tail_s=tail_s, without=off, **routing)
        self.rate = self._settings.rate
        self.reset()

    def reset(self) -> None:
        """Set the rig's clock back to zero, so that the same captures come again."""
        self._next = Context(self.rate, self._settings.seed, full_scale_spl_db=self.rig.full_scale_spl_db)
        self._latest = self._chain(self._next)
        self._feed = self._proportions(np.ones((1, 1)))

    def play_record(self, signal: Signal) -> Capture:
        self.check(signal)
        context = replace(self._next, played=signal.length, memory=dict(self._next.memory), events=[])
        chain = self._chain(context)
        tail = chain.tail if self._settings.tail_s is None else round(self._settings.tail_s * self.rate)
        out = chain.run(self._to_rig(signal.samples), tail)
        recording, reference = Signal(out[self._recorded(len(out))], self.rate, signal.start_s), None
        if number := self._reference(len(out)):
            reference = Signal(out[number - 1], self.rate, signal.start_s)
        self._latest, self._feed = chain, self._proportions(signal.samples)
        clock_s = context.clock_s + (signal.length + tail) / self.rate
        self._next = replace(context, capture=context.capture + 1, clock_s=clock_s)
        return Capture(recording, signal, reference=reference)

    def truth(self, *, output: int | None = None, referenced: bool = False) -> Truth:
        """The exact answers for the latest capture or, before any, for the first.

        They are for the channels in the proportions in which they were played, or for the rig's channel `output`
        alone. `referenced` divides them by the reference channel's, and leaves out the card's skew and crosstalk.
        """
        chain, feed = self._latest, self._feed
        if output is not None:
            if not 1 <= output <= MAX_CHANNELS:
                raise InputError(f"output is {output}, and channels count from 1 to {MAX_CHANNELS}")
            feed = np.eye(max(len(feed), output))[output - 1]
        if not referenced:
            return Truth(chain, feed, self._recorded)
        chain = Chain([stage.matched() for stage in self.rig.stages], chain.context, self._settings.without)
        return Truth(chain, feed, self._recorded, Truth(chain, feed if output is None else feed**0, self._referred))

    @property
    def faults(self) -> frozenset[Fault]:
        """The kinds of fault that the rig has, less those that are switched off."""
        return frozenset(link.stage.fault for link in self._latest.links if link.faulty and link.stage.fault)

    def _chain(self, context: Context) -> Chain:
        return Chain(self.rig.stages, context, self._settings.without)

    def _to_rig(self, samples: Real) -> Real:
        outputs = self._settings.outputs
        if outputs is None:
            return samples
        if len(samples) not in (1, len(outputs)):
            raise InputError(f"the signal has {len(samples)} channels, and outputs names {len(outputs)}")
        check_size("the capture", samples.shape[-1], max(outputs))
        fed = np.zeros((max(outputs), samples.shape[-1]))
        np.add.at(fed, np.array(outputs) - 1, samples)
        return fed

    def _proportions(self, samples: Real) -> Real:
        """How much of the first sounding channel is in each of the rig's inputs. NaN if one has its own signal."""
        powers = np.einsum("cn,cn->c", samples, samples)
        if not powers.any():
            return self._to_rig(np.ones((len(samples), 1)))[:, 0]
        first = int((powers > 0).argmax())
        shares = samples @ samples[first] / powers[first]
        alike = powers - shares**2 * powers[first] <= _UNLIKE * powers[first]
        return self._to_rig(np.where(alike, shares, np.nan)[:, None])[:, 0]

    def _reference(self, channels: int) -> int | None:
        return self._settings.reference or (channels if self._latest.loopback else None)

    def _referred(self, channels: int) -> list[int]:
        if (number := self._reference(channels)) is None:
            raise InputError(f"the rig {self.rig.name!r} has no reference channel")
        self._recorded(channels)
        return [number - 1]

    def _recorded(self, channels: int) -> list[int]:
        reference = self._reference(channels)
        inputs = self._settings.inputs or [number for number in range(1, channels + 1) if number != reference]
        if not inputs or max(*inputs, reference or 1) > channels:
            raise InputError(
                f"the rig {self.rig.name!r} gives {channels} channel(s), which is too few for "
                f"inputs {list(inputs)} and reference {reference or 'none'}"
            )
        return [number - 1 for number in inputs]
