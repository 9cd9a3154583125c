"""The commands that run scenarios, list what there is, and write reports."""

from contextlib import nullcontext
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .groups import build
from .options import AnalysisFlags, AsJson, DeviceFlags, NoReport, Overwrite, TakeFlags, TurnFlags

_RESULTS = Path("sweeprig-results")


def run(
    scenarios: Annotated[
        list[str] | None, Argument(metavar="[SCENARIO]...", help="Built-in names or TOML files; by default quickstart.")
    ] = None,
    device: Annotated[
        str | None, Option(metavar="SPEC", help="sim:RIG or hw:NAME, in place of the scenario's rigs.")
    ] = None,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="The first seed, in place of the scenario's.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help=f"By default a new folder in {_RESULTS}.")] = None,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    as_json: AsJson = False,
    *,
    turns: TurnFlags,
    options: DeviceFlags,
    takes: TakeFlags,
    analysis: AnalysisFlags,
) -> int:
    """Compare methods on rigs, and check the results against their limits. Options replace the scenario's keys."""
    from ..devices import rig_of
    from ..folder import ResultFolder
    from ..runner import Runner
    from ..scenario import load_scenario
    from ..takes import Takes
    from .terminal import progress, show, tell

    chosen = None if device is None else rig_of(device) or device
    given = {"channels": turns | options, "analysis": analysis}
    loaded = [load_scenario(name, device=chosen, seed=seed, **given) for name in scenarios or ["quickstart"]]
    folder = ResultFolder(out or _new_folder(loaded[0].facts.name), overwrite=overwrite)
    folder.reserve()
    # A virtual rig's trials can be run again. A soundcard's captures stay, whatever happens.
    with nullcontext() if isinstance(chosen, str) else folder.discarded_on_error():
        with progress(sum(len(scenario.setups) * len(scenario.facts.seeds) for scenario in loaded)) as advance:
            result = Runner(folder, build(Takes, takes), advance, tell).run(loaded)
        result = folder.finish(result, report=not no_report)
    show(result, folder.path, as_json=as_json)
    return 0 if result.status == "passed" else 1


def list_(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="A method or stage, to see its keys.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the scenarios, rigs, methods, stages and metrics."""
    from ..catalogue import catalogue, keys_of
    from .terminal import show_groups

    show_groups(keys_of(name) if name else catalogue(), as_json=as_json)


def report(folder: Annotated[Path, Argument(metavar="DIR", help="A result folder.", show_default=False)]) -> None:
    """Write the HTML report of a stored result."""
    from ..report import write_report
    from ..results import read_result
    from .terminal import say

    say(f"Report: {write_report(folder, read_result(folder))}")


def _new_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    paths = (_RESULTS / (stem if number == 1 else f"{stem}-{number}") for number in count(1))
    return next(path for path in paths if not path.exists())
