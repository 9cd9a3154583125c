"""The commands `run`, which runs scenarios and judges them, and `report`, which renders a stored result again.

A scenario is a TOML file that says which methods measure which virtual rigs, and what the results must satisfy. A
trial is one such measurement with one seed.

A run may take hours, so every option and output path is checked before its first trial. Both commands can also write
a run's summary as Markdown or JUnit XML, for a CI system.

A case is one measurement method on one rig at one level. A claim is a statement about the results, such as a paper's,
and its cause is the part of the rig or the method that makes it true. A baseline is a file of accepted results, with
which later runs are compared.
"""

from datetime import datetime
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from .model_options import build_model, option_name
from .options import DEVICE_HELP, AnalysisKeys, AsJson, DeviceKeys, NoReport, OutputKeys, Overwrite, TakeKeys, Truth
from .output import print_line, write_report

if TYPE_CHECKING:
    from ..results.schema import Run

_RESULTS = Path("sweeprig-results")  # holds the result folder of each run that is given no --out

Markdown = Annotated[Path | None, Option(metavar="FILE.md", help="Write a summary there too, in place of any other.")]
Junit = Annotated[Path | None, Option(metavar="FILE", help="Write JUnit XML there too, in place of any other.")]


def run(
    scenarios: Annotated[
        list[str] | None, Argument(metavar="[SCENARIO]...", help="Built-in names or TOML files; by default quickstart.")
    ] = None,
    device: Annotated[
        str | None, Option(metavar="SPEC", help=f"In place of the scenario's rigs: {DEVICE_HELP}")
    ] = None,
    truth: Truth = None,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="The first seed, in place of the scenario's.")] = None,
    seeds: Annotated[int | None, Option(min=1, metavar="N", help="How many seeds, in place of the scenario's.")] = None,
    case: Annotated[list[int] | None, Option(min=1, metavar="N", help="Run only this case. May be repeated.")] = None,
    jobs: Annotated[int, Option(min=1, max=256, metavar="N", help="How many processes run the trials.")] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the trials on this Dask cluster, such as tcp://HOST:8786.")
    ] = None,
    without_causes: Annotated[
        bool, Option("--without-causes", help="Take each claim's cause out, and pass only if it then fails.")
    ] = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help=f"By default a new folder in {_RESULTS}. An unfinished run resumes.")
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
    output_keys: OutputKeys,
    device_keys: DeviceKeys,
    take_keys: TakeKeys,
    analysis_keys: AnalysisKeys,
) -> int:
    """Compare methods on rigs, and check the results against their limits. Options replace the scenario's keys."""
    from ...core import InputError
    from ...core.guard import allow_update
    from ..checks.regression import RegressionCheck
    from ..measurement.devices import load_device, load_truth
    from ..measurement.files import check_reports, open_result_folder
    from ..measurement.recording import Takes
    from ..running.runner import Runner
    from ..scenario.load import Overrides, load_scenarios
    from .terminal import print_result, print_status, progress_bar

    names = scenarios or ["quickstart"]
    keys = {f"channels.{key}": value for key, value in (output_keys | device_keys).items()}
    keys |= {f"analysis.{key}": value for key, value in analysis_keys.items()}
    target = None if device is None else load_device(device)
    ideal = None if truth is None else load_truth(truth)
    loaded = load_scenarios(names, Overrides(target, seed, seeds, tuple(case or ()), keys, without_causes, ideal))
    check_reports({"--junit": junit, "--markdown": markdown}, out, baseline=write_baseline)
    if write_baseline:
        allow_update(write_baseline)  # it is no input so far, and only a baseline will be accepted there

    if without_causes and (baseline or write_baseline):
        raise InputError("--without-causes judges claims alone, and has no baseline. Leave one of them out")
    if write_baseline and case:
        raise InputError("--write-baseline stores all the cases of a scenario. Leave out --case")
    rerun_words = _option_words(
        {"device": device, "truth": truth, **output_keys, **device_keys, **take_keys, **analysis_keys}
    )
    regression_check = RegressionCheck(baseline, write_baseline, rerun_words, partial=bool(case))

    folder = open_result_folder(out or _new_folder(Path(names[0]).stem), overwrite=overwrite, resumable=True)
    folder.check_writable()
    takes = build_model(Takes, take_keys)
    with progress_bar(sum(len(scenario.cases) * scenario.facts.seeds for scenario in loaded)) as advance:
        result = Runner(loaded, folder, takes, jobs, advance, print_status, regression_check, scheduler).run()
    folder.put_in_place(result, write_report=None if no_report else write_report)
    _write_ci_files(result, markdown, junit)
    print_result(result, folder.path, as_json=as_json)
    return 0 if result.status == "passed" else 1


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A result folder.")],
    junit: Junit = None,
    markdown: Markdown = None,
) -> None:
    """Write the HTML report of a stored result."""
    from ...core import InputError
    from ...core.guard import reserve
    from ..measurement.files import check_reports
    from ..results.schema import Run, read_result

    reserve(folder, is_folder=True)
    result = read_result(folder)
    check_reports({"--junit": junit, "--markdown": markdown}, folder)
    if isinstance(result, Run):
        _write_ci_files(result, markdown, junit)
    elif markdown or junit:
        option = "--markdown" if markdown else "--junit"
        raise InputError(f"{option} goes with the result of `run`, and {folder} holds a {result.kind}")
    print_line(f"Report: {write_report(folder, result)}")


def _option_words(values_by_key: dict[str, Any]) -> list[str]:
    """Turn options back into the words of a command line, such as ["--gate", "0.005"] for gate_s.

    A failed regression check prints them in the command that reruns the worst trial.
    """
    words = []
    for key, value in values_by_key.items():
        if isinstance(value, bool):
            words.append(option_name(key if value else f"no_{key}"))
        elif value is not None:
            for item in value if isinstance(value, list) else [value]:
                words += [option_name(key), item]
    return words


def _write_ci_files(result: "Run", markdown: Path | None, junit: Path | None) -> None:
    from ...core.files import write_text
    from ..report.ci import junit_xml, markdown_summary

    if markdown:
        write_text(markdown, markdown_summary(result))
    if junit:
        write_text(junit, junit_xml(result))


def _new_folder(scenario_name: str) -> Path:
    """Return an unused path for a run's result, named by its scenario and the time."""
    stem = f"{scenario_name}-{datetime.now():%Y%m%d-%H%M%S}"
    paths = (_RESULTS / (stem if number == 1 else f"{stem}-{number}") for number in count(1))
    return next(path for path in paths if not path.exists())
