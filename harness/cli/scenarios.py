"""The commands that run scenarios, list what there is, and write reports."""

import os
import sys
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from .groups import build, flag
from .listing import show_groups, stored_catalogue
from .options import AnalysisFlags, AsJson, DeviceFlags, NoReport, Overwrite, TakeFlags, TurnFlags

if TYPE_CHECKING:
    from ..checks.regression import Gate
    from ..results.schema import Run

_RESULTS = Path("sweeprig-results")

Markdown = Annotated[Path | None, Option(metavar="FILE.md", help="Write a summary there too, in place of any other.")]
Junit = Annotated[Path | None, Option(metavar="FILE", help="Write JUnit XML there too, in place of any other.")]


def run(
    scenarios: Annotated[
        list[str] | None, Argument(metavar="[SCENARIO]...", help="Built-in names or TOML files; by default quickstart.")
    ] = None,
    device: Annotated[
        str | None, Option(metavar="SPEC", help="sim:RIG or hw:NAME, in place of the scenario's rigs.")
    ] = None,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="The first seed, in place of the scenario's.")] = None,
    seeds: Annotated[int | None, Option(min=1, metavar="N", help="How many seeds, in place of the scenario's.")] = None,
    case: Annotated[
        list[int] | None, Option(min=1, metavar="N", help="Run this case alone. It may be repeated.")
    ] = None,
    jobs: Annotated[int, Option(min=1, max=256, metavar="N", help="How many processes run the trials.")] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the trials on this Dask cluster, such as tcp://HOST:8786.")
    ] = None,
    without_causes: Annotated[
        bool, Option("--without-causes", help="Take each claim's cause out, and pass only if it then fails.")
    ] = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help=f"By default a new folder in {_RESULTS}. An unfinished run goes on.")
    ] = None,
    baseline: Annotated[
        Path | None, Option(metavar="FILE", help="Fail if a metric is worse than in this file, or a case has changed.")
    ] = None,
    write_baseline: Annotated[
        Path | None, Option(metavar="FILE", help="Store this run's metrics there, in place of an earlier baseline.")
    ] = None,
    junit: Junit = None,
    markdown: Markdown = None,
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
    from ..measurement.devices import rig_of
    from ..measurement.recording import Takes
    from ..results.folder import ResultFolder
    from ..running.runner import Runner
    from ..scenario import Overrides, load_scenarios
    from .terminal import progress, show, tell, write_report

    keys = {f"channels.{key}": value for key, value in (turns | options).items()}
    keys |= {f"analysis.{key}": value for key, value in analysis.items()}
    chosen, names = None if device is None else rig_of(device) or device, scenarios or ["quickstart"]
    loaded = load_scenarios(names, Overrides(chosen, seed, seeds, tuple(case or ()), keys, without_causes))
    _check_files({"--baseline": baseline, "--write-baseline": write_baseline, "--junit": junit, "--markdown": markdown})
    given = {"device": device, **turns, **options, **takes, **analysis}
    gate = _gate(baseline, write_baseline, given, partial=bool(case), ablated=without_causes)
    folder = ResultFolder(out or _new_folder(Path(names[0]).stem), overwrite=overwrite, resumable=True)
    folder.reserve()
    with progress(sum(len(scenario.setups) * scenario.facts.seeds for scenario in loaded)) as advance:
        result = Runner(loaded, folder, build(Takes, takes), jobs, advance, tell, gate=gate, scheduler=scheduler).run()
    folder.place(result, write_report=None if no_report else write_report)
    _write_summaries(result, markdown, junit)
    show(result, folder.path, as_json=as_json)
    return 0 if result.status == "passed" else 1


def list_(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="A method or stage, for its keys; a scenario or rig, for its file.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the scenarios, rigs, methods, stages and metrics."""
    if not name:
        show_groups(stored_catalogue(), as_json=as_json)
        return
    from ...analysis.methods import METHODS
    from ...core.builtin import built_in
    from ...core.plugins import refuse_file_name
    from .catalogue import keys_of

    files, wanted = built_in("rig") | built_in("scenario"), name.lower().removesuffix(".toml")
    if wanted in files and name.lower() not in METHODS:  # silence-sweep is both
        sys.stdout.write(files[wanted].read_text(encoding="utf-8"))
    else:
        refuse_file_name(name, Path())
        show_groups(keys_of(name), as_json=as_json)


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A result folder.", show_default=False)],
    junit: Junit = None,
    markdown: Markdown = None,
) -> None:
    """Write the HTML report of a stored result."""
    from ...core import InputError
    from ..results.schema import Run, read_result
    from .terminal import say, write_report

    result = read_result(folder)
    if isinstance(result, Run):
        _write_summaries(result, markdown, junit)
    elif markdown or junit:
        option = "--markdown" if markdown else "--junit"
        raise InputError(f"{option} goes with the result of `run`, and {folder} holds a {result.kind}")
    say(f"Report: {write_report(folder, result)}")


def _check_files(paths: dict[str, Path | None]) -> None:
    """What could not be written after the last trial is refused before the first."""
    from ...core import InputError

    given = {option: path for option, path in paths.items() if path}
    for option, path in given.items():
        nearest = next(parent for parent in path.absolute().parents if parent.exists()) if path.name else path
        if option != "--baseline" and (path.is_dir() or not nearest.is_dir() or not os.access(nearest, os.W_OK)):
            raise InputError(f"{option} is {path}, which cannot be written. Name a file in a folder that can")
        same = [other for other, its in given.items() if its.resolve() == path.resolve()]
        if len(same) > 1 and same != ["--baseline", "--write-baseline"]:
            raise InputError(f"{' and '.join(same)} name the same file, {path}. Give each its own")


def _gate(
    compare: Path | None, write: Path | None, given: dict[str, Any], *, partial: bool, ablated: bool
) -> "Gate | None":
    """`given` are the options that bear on a trial, by key."""
    from ...core import InputError
    from ..checks.regression import Gate

    if not (compare or write):
        return None
    if ablated:
        raise InputError("--without-causes judges claims alone, and has no baseline. Leave one of them out")
    if write and partial:
        raise InputError("--write-baseline stores all the cases of a scenario. Leave out --case")
    words = []
    for key, value in given.items():
        if isinstance(value, bool):
            words.append(flag(key if value else f"no_{key}"))
        elif value is not None:
            words += [word for each in (value if isinstance(value, list) else [value]) for word in (flag(key), each)]
    return Gate(compare, write, words, partial=partial)


def _write_summaries(result: "Run", as_markdown: Path | None, as_junit: Path | None) -> None:
    from ...core.files import write_text
    from ..report.ci import junit, markdown

    for path, form in ((as_markdown, markdown), (as_junit, junit)):
        if path:
            write_text(path, form(result))


def _new_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    paths = (_RESULTS / (stem if number == 1 else f"{stem}-{number}") for number in count(1))
    return next(path for path in paths if not path.exists())
