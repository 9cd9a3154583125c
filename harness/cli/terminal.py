"""What the terminal shows."""

import json
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...core.files import FORMAT
from ..report import run_summary, summary
from ..results.folder import REPORT
from ..results.formatting import band_text
from ..results.schema import RESULT, AnyResult, Measurement, Room, Run, ScenarioFacts

if TYPE_CHECKING:
    from ..measurement.compare import Scored

_MOST = 12  # findings
_STYLES = {"note": "yellow", "better": "green", "changed": "yellow", "failed": "red"}


def say(message: str, style: str = "") -> None:
    """Print a line as it is, with no markup read into it."""
    _console().print(Text(message, style), soft_wrap=True)


def tell(message: str) -> None:
    """Print a line on standard error, where it stays out of a script's JSON."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(total: int) -> Iterator[Callable[[str], None]]:
    """A bar on standard error, and the function that advances it."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("building the rigs", total=total)
        yield lambda description: bar.update(task, advance=1, description=description)


def show(result: AnyResult, folder: Path, *, as_json: bool) -> None:
    """Print a result for people or for scripts."""
    if as_json:
        with (folder / RESULT).open(encoding="utf-8") as file:
            shutil.copyfileobj(file, sys.stdout)
        return
    if isinstance(result, Run):
        for scenario in result.scenarios:
            _show_scenario(result, scenario)
    elif isinstance(result, Room):
        _show_room(result)
    else:
        show_facts(
            summary.measurement_facts(result) if isinstance(result, Measurement) else summary.comparison_facts(result)
        )
    for note in result.notes if isinstance(result, Measurement | Run) else ():
        say(f"Note: {note}")
    # A claim may need a fault, so beside claims the findings are left to the report.
    findings = () if isinstance(result, Run) and result.claims else result.findings
    for finding in findings[:_MOST]:
        say(f"Finding {finding.code}: {finding.message}.", "yellow")
    if len(findings) > _MOST:
        say(f"{len(findings) - _MOST} more findings are in {RESULT}.", "yellow")
    if isinstance(result, Run):
        for line, kind in run_summary.judgements(result):
            say(line, _STYLES[kind])
        say(run_summary.verdict(result), "bold green" if result.status == "passed" else "bold red")
    say(f"Report: {folder / REPORT}" if (folder / REPORT).exists() else f"Result: {folder}")


def show_scored(scored: "Scored", *, as_json: bool) -> None:
    """Print the outcome of `score`."""
    if as_json:
        print(json.dumps({"format": FORMAT, "kind": "score", **scored.model_dump(mode="json")}, indent=2))
        return
    against = ("Scored against", f"{scored.meaning}, {band_text(scored.band_hz)}")
    start = ("First sample at", f"{scored.ir_start_s:z.9f} s{', fitted' * scored.aligned}")
    show_facts([against, start, *summary.score_facts(scored.values, scored.absent)])
    for note in scored.notes:
        say(f"Note: {note}")


def show_facts(facts: Iterable[tuple[str, str]]) -> None:
    """Print names and values in two columns."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for name, value in facts:
        table.add_row(Text(name), Text(value))
    _console().print(table)


def _show_room(result: Room) -> None:
    for channel in range(result.channels):
        say(f"Channel {channel + 1}", "bold")
        _show_table(*summary.room_cells(result, channel))
        for reason in summary.room_reasons(result, channel):
            say(reason)


def _show_scenario(run: Run, scenario: ScenarioFacts) -> None:
    say(scenario.title, "bold underline")
    comparisons = run_summary.comparisons(run, scenario)
    if run_summary.is_study(comparisons):
        for title, cells in run_summary.study_tables(run, comparisons):
            say(title)
            _show_table(*cells)
        say(f"All {len(comparisons)} comparisons are in cases.csv.")
    for comparison in () if run_summary.is_study(comparisons) else comparisons:
        say(f"On {comparison.place}", "bold")
        say(comparison.conditions)
        _show_table(*comparison.cells)
        for line in filter(None, (comparison.outcome, *comparison.reasons)):
            say(line)
        say("")
    for figure in (figure for figure in run.figures if figure.scenario == scenario.name):
        say(figure.title, "bold")
        _show_table(*run_summary.figure_cells(figure))
        for reason in dict.fromkeys(cell.reason for row in figure.rows for cell in row.cells if cell.reason):
            say(f"Absent: {reason}.")
    for claim in (claim for claim in run.claims if claim.scenario == scenario.name):
        failed = claim.status == "failed"
        say(f"{claim.verdict.capitalize()}{', not as expected' * failed}: {claim.text}", "red" if failed else "bold")
        for evidence in claim.evidence:
            say(f"  {run_summary.evidence_text(evidence)}")
    say("")


def _show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A figure is never cut short: a table that is too wide continues below, with the first column repeated."""
    widths = [max(1, *map(len, title.split()), *(len(row[i]) for row in rows)) + 2 for i, title in enumerate(header)]
    parts: list[list[int]] = [[0]]
    for index in range(1, len(header)):
        if len(parts[-1]) > 1 and sum(widths[i] for i in (*parts[-1], index)) > _console().width:
            parts.append([0])
        parts[-1].append(index)
    for part in parts:
        table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
        for index in part:
            table.add_column(Text(header[index]), justify="right" if index else "left", width=widths[index] - 2)
        for row in rows:
            table.add_row(*(Text(row[index], overflow="fold") for index in part))
        _console().print("", table)
    say("")


def _console() -> Console:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a legacy code page must not turn a result into a crash
    return Console(highlight=False)


def write_report(folder: Path, result: AnyResult) -> Path:
    """Write report.html. The plotting libraries are slow to import, so they load only here."""
    from ..report import pages

    return pages.write_report(folder, result)
