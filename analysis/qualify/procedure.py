"""The checks in their order: the quiet ones first, and each using what the earlier ones found."""

from collections.abc import Callable, Sequence

from ...core import Device, InputError
from .loopback import Bench, Qualification, TooLateError
from .response import check_response
from .tones import check_crosstalk, check_mls, check_steady, check_thd, listen
from .wiring import check_timing, check_wiring

STEPS = 8
_LOWEST_RATE = 8000


def qualify(
    device: Device,
    *,
    inputs: Sequence[int] = (1, 2),
    ceiling_db: float | None = None,
    progress: Callable[[str], None] = lambda step: None,
) -> Qualification:
    """Check a card on which each of one or two outputs is wired to an input.

    Open `device` with those outputs and inputs, in the same order; `inputs` gives their numbers, for the messages.
    No true peak passes `ceiling_db`. `progress` is told of each step as it begins.
    """
    if len(inputs) not in (1, 2) or len(set(inputs)) < len(inputs):
        raise InputError(f"inputs is {list(inputs)}. Qualify one channel, or two different ones, at a time")
    if device.rate < _LOWEST_RATE:
        raise InputError(f"the rate is {device.rate} Hz, and the checkout needs at least {_LOWEST_RATE} Hz")
    bench = Bench(device, inputs, ceiling_db)
    try:
        _run(bench, progress)
    except TooLateError:
        message = "a recording ended before its answer had come back"
        bench.sheet.blame("truncated", None, "", message, "Check the cables, and record a longer tail (--tail)")
        bench.sheet.unchecked.append("the rest: the checkout stopped there")
    return bench.sheet


def _run(bench: Bench, progress: Callable[[str], None]) -> None:
    unchecked = bench.sheet.unchecked
    progress("silence")
    listen(bench)
    progress("wiring")
    if not check_wiring(bench):
        unchecked.append("everything else: it takes a loop")
        return
    if bench.looped < 2:
        unchecked.append(f"skew{', crosstalk' * (len(bench.names) < 2)} and balance: they take two loops")
    progress("latency")
    check_timing(bench)
    progress("noise")
    check_steady(bench)
    progress("response")
    if not check_response(bench):
        unchecked.append("the rest: it is loud, and the path may hold a loudspeaker")
        return
    progress("crosstalk")
    if len(bench.names) == 2:
        check_crosstalk(bench)
    progress("THD")
    check_thd(bench)
    progress("MLS")
    check_mls(bench)
