"""The HTML report: one page with its images embedded, made from a result folder alone.

Each kind of result has a Jinja template of its name in this folder, which extends page.html. The functions here gather
what a template shows: the texts of the summary modules, and the figures. Jinja escapes all of it. A large result is cut
to what a person can read and a browser can load, and the page says where the rest is.
"""

import json
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ...analysis.methods import METHODS
from ...core import InputError, read_curve
from ...core.files import write_text
from ...core.model import summary_line
from ..measurement.files import COMPARISON_CURVES
from ..results.folder import REPORT, member_path
from ..results.schema import AnyResult, CaseResult, Comparison, Measurement, Room, Run, ScenarioFacts, read_result
from . import linear_response, method_summary, run_summary, study, summary
from .gallery import Gallery, Tables
from .method_summary import MethodComparison

_MAX_CHANNELS = 8  # that get figures of their own
_MAX_VIEW_CHANNELS = 2  # of those, that get every time-frequency view: a stereo pair
_MAX_COMPARISONS = 24  # of methods in one scenario
_MAX_MAPS = 6  # of winners in one scenario
_MAX_ROWS = 200  # of checks, of findings, and of metrics against the baseline


def write_report(folder: Path, result: AnyResult) -> Path:
    """Write report.html into a result's folder, and return its path."""
    write_text(folder / REPORT, render_report(folder, result))
    return folder / REPORT


def render_report(folder: Path, result: AnyResult) -> str:
    """Make the HTML report of a stored result.

    Parameters
    ----------
    folder : Path
        The folder that holds the result's responses, curves and tables.
    result : Measurement, Room, Comparison or Run
        The contents of its result.json.

    Returns
    -------
    str
        A page that needs no other file, no script and no network.

    Raises
    ------
    InputError
        If a file that the result lists is missing or damaged, or lies outside the folder.
    """
    if isinstance(result, Run):
        content = _run_content(folder, result)
    elif isinstance(result, Comparison):
        curves = [read_curve(member_path(folder, f"{name}.frd")) for name in COMPARISON_CURVES]
        content = {"facts": summary.comparison_facts(result), "figure": linear_response.difference_figure(*curves)}
    else:
        content = _room_content(folder, result) if isinstance(result, Room) else _measurement_content(folder, result)
    loader = FileSystemLoader(Path(__file__).parent)
    jinja = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    jinja.filters["indented_json"] = lambda value: json.dumps(value, indent=1, ensure_ascii=False)
    jinja.filters.update(evidence_text=run_summary.evidence_text, figure_table=run_summary.figure_table)
    return jinja.get_template(f"{result.kind}.html").render(result=result, **content)


def _measurement_content(folder: Path, result: Measurement) -> dict[str, Any]:
    gallery = Gallery(folder, result)
    origins = gallery.channels
    return {
        "facts": summary.measurement_facts(result),
        "overview": linear_response.channels_figure(gallery.pair, origins)
        if len(origins) > 1 and result.band_hz
        else None,
        "channels": [
            (number, origins[number], gallery.figures(number, all_views=index < _MAX_VIEW_CHANNELS))
            for index, number in enumerate(list(origins)[:_MAX_CHANNELS])
        ],
        "unplotted_channels": max(len(origins) - _MAX_CHANNELS, 0),
    }


def _room_content(folder: Path, result: Room) -> dict[str, Any]:
    tables = Tables(folder, result)
    channels = [
        {
            "table": summary.room_parameter_table(result, channel),
            "reasons": summary.room_absence_reasons(result, channel),
            "figure": tables.room_figure(channel + 1) if channel < _MAX_CHANNELS else None,
        }
        for channel in range(result.channels)
    ]
    return {"channels": channels}


def _run_content(folder: Path, run: Run) -> dict[str, Any]:
    """Gather a run's page. Failures come first in each table, so that its cut cannot hide them."""
    checks = sorted(run.checks, key=lambda check: check.status != "failed")
    unmoved = [each for each in run.baseline.compared if each.outcome == "held"] if run.baseline else []
    against_baseline = run_summary.regressions_and_improvements(run) + unmoved
    methods = [METHODS[row.parameters["kind"]] for row in run.cases if row.parameters["kind"] in METHODS]
    metrics = [facts for scenario in run.scenarios for facts in scenario.metrics.values()]
    glossary = {method.kind: method.explanation or summary_line(method) for method in methods}
    return {
        "verdict": run_summary.verdict(run),
        "verdict_details": list(run_summary.verdict_details(run)),
        "sections": [_scenario_section(folder, run, scenario) for scenario in run.scenarios],
        "baseline": run_summary.baseline_table(run, against_baseline[:_MAX_ROWS]),
        "checks": [run_summary.check_cells(run, check) for check in checks[:_MAX_ROWS]],
        "findings": run.findings[:_MAX_ROWS],
        "glossary": glossary | {facts.label: facts.meaning for facts in metrics if facts.meaning},
    }


def _scenario_section(folder: Path, run: Run, scenario: ScenarioFacts) -> dict[str, Any]:
    """Gather one scenario's part of the page. Only a case whose first trial was stored has plots of its response."""
    cases = [row for row in run.cases if row.case.scenario == scenario.name]
    stored = [(row, _case_gallery(member_path(folder, row.folder), row)) for row in cases if row.folder]
    responses = {row.folder: gallery.pair for row, gallery in stored}
    comparisons = method_summary.compare_methods(run, scenario)
    maps = [each for each in run.maps if each.scenario == scenario.name]
    colours = study.winner_colours(cases, maps)
    map_figures = [
        (method_summary.map_title(each, facts), study.winner_map_figure(each, facts, colours))
        for each in maps[:_MAX_MAPS]
        if (facts := scenario.metrics.get(each.metric))
    ]
    return {
        "scenario": scenario,
        "claims": [claim for claim in run.claims if claim.scenario == scenario.name],
        "figures": [figure for figure in run.figures if figure.scenario == scenario.name],
        "maps": map_figures,
        "unplotted_maps": len(maps) - len(map_figures),
        "metric_figures": study.metric_figures(scenario, cases),
        "is_study": method_summary.is_study(comparisons),
        "comparisons": [(each, _errors_figure(each, responses)) for each in comparisons[:_MAX_COMPARISONS]],
        "unlisted_comparisons": max(len(comparisons) - _MAX_COMPARISONS, 0),
        "cases": [(row, gallery.result, gallery.figures(1, all_views=False)) for row, gallery in stored],
    }


def _case_gallery(case_folder: Path, row: CaseResult) -> Gallery:
    if not isinstance(result := read_result(case_folder), Measurement):
        raise InputError(f"{case_folder} holds no measurement")
    return Gallery(case_folder, result, row.case.label)


def _errors_figure(
    comparison: MethodComparison, responses: dict[str | None, linear_response.PlottedResponse]
) -> str | None:
    """Plot the errors of a comparison's stored cases. `responses` holds those by the names of their folders."""
    rows = [row for row in comparison.rows if row.folder]
    causes_db = {row.case.label: row.causes_db for row in rows if len(row.causes_db) > 1}
    return study.errors_figure([responses[row.folder] for row in rows], causes_db, comparison.scenario.band_hz)
