"""A run as Markdown, for a CI system's summary or a page of a manual."""

import re
from collections.abc import Iterator

from . import run_summary
from .results import Run, ScenarioFacts

_MOST = 24  # comparisons of one scenario, and failed checks


def markdown(run: Run, title: str = "") -> str:
    """The verdict, and each scenario's comparisons, figures and claims. It holds no date, so it diffs well."""
    single = len(run.scenarios) == 1
    lines = [
        f"# {_text(title or (run.scenarios[0].title if single else 'Scenarios'))}",
        "",
        f"**{_text(run_summary.verdict(run))}**",
        "",
    ]
    if failed := [run_summary.check_cells(run, check)[1:] for check in run.checks if check.status == "failed"]:
        lines += _table((["Case", "Metric", "Worst value", "Must be"], failed[:_MOST]))
    for scenario in run.scenarios:
        lines += [f"## {_text(scenario.title)}", ""] * (not single) + list(_scenario(run, scenario))
    return "\n".join(lines)


def _scenario(run: Run, scenario: ScenarioFacts) -> Iterator[str]:
    source = f"{_text(scenario.source)}. Scenario: {_text(scenario.name)}." * bool(scenario.source)
    constants = ", ".join(f"{name} = {value:g}" for name, value in scenario.constants.items())
    for paragraph in filter(
        None, (source, _text(scenario.description), f"Constants: {_text(constants)}." * bool(constants))
    ):
        yield from (paragraph, "")
    for comparison in run_summary.comparisons(run, scenario)[:_MOST]:
        yield from (
            f"**On {_text(comparison.place)}.** {_text(comparison.outcome)}".strip(),
            "",
            *_table(comparison.cells),
        )
        yield from (_text(comparison.conditions), "")
    for figure in (figure for figure in run.figures if figure.scenario == scenario.name):
        yield from (
            f"**{_text(figure.title)}.** {_text(figure.note)}".strip(),
            "",
            *_table(run_summary.figure_cells(figure)),
        )
    for claim in (claim for claim in run.claims if claim.scenario == scenario.name):
        surprise = " (not as expected)" * (claim.status == "failed")
        said = " ".join(filter(None, (claim.text, claim.conditions and f"Conditions: {claim.conditions}", claim.note)))
        yield f"- **{claim.verdict.capitalize()}{surprise}.** {_text(said)}"
        yield from (f"  - {_text(run_summary.evidence_text(each))}" for each in claim.evidence)
    yield from [""] * any(claim.scenario == scenario.name for claim in run.claims)


def _table(cells: run_summary.Cells) -> list[str]:
    header, rows = ([f"| {' | '.join(map(_text, row))} |" for row in part] for part in ([cells[0]], cells[1]))
    return [*header, "|---|" + "--:|" * (len(cells[0]) - 1), *rows, ""]


def _text(text: str) -> str:
    """Nothing in it is taken as markup. An underscore within a word never is."""
    return re.sub(r"([\\`*\[\]<>|&#~$]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(text.split()))
