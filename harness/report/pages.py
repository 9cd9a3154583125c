"""The HTML report: one page that needs nothing beside it, made from the result folder alone."""

import json
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ...analysis.methods import METHODS
from ...core import InputError, read_curve
from ...core.files import write_text
from ...core.model import summary_of
from ..measurement.compare import CURVES
from ..results.folder import REPORT, member
from ..results.schema import AnyResult, CaseResult, Comparison, Measurement, Room, Run, ScenarioFacts, read_result
from . import plots, run_summary, study, summary
from . import run_summary as gate_summary
from .difference import difference_figure
from .gallery import Gallery, Tables

_MAX_CHANNELS = 8  # that are plotted
_WITH_VIEWS = 2  # of them
_MAX_COMPARISONS = 24  # of one scenario
_MAX_MAPS = 6  # of one scenario
_MAX_LINES = 200  # of checks, of findings, and of metrics against the baseline


def write_report(folder: Path, result: AnyResult) -> Path:
    """Write report.html into the result's folder."""
    write_text(folder / REPORT, page(folder, result))
    return folder / REPORT


def page(folder: Path, result: AnyResult) -> str:
    """The report's HTML."""
    pages = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["pretty"] = lambda value: json.dumps(value, indent=1, ensure_ascii=False)
    if isinstance(result, Run):
        content = _run(folder, result)
    elif isinstance(result, Comparison):
        curves = [read_curve(member(folder, f"{name}.frd")) for name in CURVES]
        content = {"facts": summary.comparison_facts(result), "figure": difference_figure(*curves)}
    else:
        content = _room(folder, result) if isinstance(result, Room) else _measurement(folder, result)
    return pages.get_template(f"{result.kind}.html").render(result=result, **content)


def _measurement(folder: Path, result: Measurement) -> dict[str, object]:
    gallery = Gallery(folder, result)
    channels = gallery.channels
    return {
        "facts": summary.measurement_facts(result),
        "overview": plots.channels_figure(gallery.pair, channels) if len(channels) > 1 and result.band_hz else None,
        "channels": [
            (number, channels[number], gallery.figures(number, all_views=index < _WITH_VIEWS))
            for index, number in enumerate(list(channels)[:_MAX_CHANNELS])
        ],
        "unplotted": max(len(channels) - _MAX_CHANNELS, 0),
    }


def _room(folder: Path, result: Room) -> dict[str, object]:
    tables = Tables(folder, result)
    channels = [
        {
            "cells": summary.room_cells(result, index),
            "reasons": summary.room_reasons(result, index),
            "figure": tables.room_figure(index + 1) if index < _MAX_CHANNELS else None,
        }
        for index in range(result.channels)
    ]
    return {"channels": channels}


def _run(folder: Path, result: Run) -> dict[str, object]:
    sections = []
    for scenario in result.scenarios:
        stored = [row for row in result.cases if row.case.scenario == scenario.name and row.folder]
        galleries = {row.folder: _case(folder, row) for row in stored}
        comparisons = run_summary.comparisons(result, scenario)
        sections.append(
            {
                "scenario": scenario,
                "study": _study(result, scenario) | {"folded": run_summary.is_study(comparisons)},
                "comparisons": [(each, _overview(each, galleries)) for each in comparisons[:_MAX_COMPARISONS]],
                "unlisted": max(len(comparisons) - _MAX_COMPARISONS, 0),
                "figures": [(f, run_summary.figure_cells(f)) for f in result.figures if f.scenario == scenario.name],
                "claims": [claim for claim in result.claims if claim.scenario == scenario.name],
                "cases": [(row, (g := galleries[row.folder]).result, g.figures(1, all_views=False)) for row in stored],
            }
        )
    kinds = [str(row.parameters["kind"]) for row in result.cases]
    checks = sorted(result.checks, key=lambda check: check.status != "failed")
    return {
        "verdict": run_summary.verdict(result),
        "judgements": list(run_summary.judgements(result)),
        "baseline": _baseline(result),
        "evidence_text": run_summary.evidence_text,
        "sections": sections,
        "checks": [run_summary.check_cells(result, check) for check in checks[:_MAX_LINES]],
        "findings": result.findings[:_MAX_LINES],
        "glossary": {kind: METHODS[kind].explanation or summary_of(METHODS[kind]) for kind in kinds if kind in METHODS}
        | {
            each.label: each.meaning
            for scenario in result.scenarios
            for each in scenario.metrics.values()
            if each.meaning
        },
    }


def _study(result: Run, scenario: ScenarioFacts) -> dict[str, object]:
    rows = [row for row in result.cases if row.case.scenario == scenario.name]
    maps = [each for each in result.maps if each.scenario == scenario.name]
    winners = {name for each in maps for cell in each.cells for name in cell.winners}
    known = [name for row in rows for name in (row.case.method, row.case.label) if name in winners]
    # A method has the colour that it has in the curves, unless there are too few to go round.
    everyone = list(dict.fromkeys(row.case.method for row in rows))
    colours = study.colours_of(everyone if winners <= study.colours_of(everyone).keys() else known + sorted(winners))
    figures = [
        (run_summary.map_title(each, facts), study.map_figure(each, facts, colours))
        for each in maps[:_MAX_MAPS]
        if (facts := scenario.metrics.get(each.metric))
    ]
    return {"maps": figures, "unmapped": len(maps) - len(figures), "curves": study.curve_figures(scenario, rows)}


def _baseline(result: Run) -> run_summary.Cells | None:
    if not result.baseline:
        return None
    compared = gate_summary.notable(result.baseline) + [c for c in result.baseline.compared if c.outcome == "held"]
    return gate_summary.HEADER, [gate_summary.compared_cells(result, each) for each in compared[:_MAX_LINES]]


def _overview(comparison: run_summary.Comparison, galleries: dict[str | None, Gallery]) -> str | None:
    rows = [row for row in comparison.rows if row.folder]
    causes = {row.case.label: row.causes_db for row in rows if len(row.causes_db) > 1}
    return plots.comparison_figure([galleries[row.folder].pair for row in rows], causes, comparison.scenario.band_hz)


def _case(folder: Path, row: CaseResult) -> Gallery:
    own = member(folder, row.folder or "")
    if not isinstance(result := read_result(own), Measurement):
        raise InputError(f"{own} holds no measurement")
    return Gallery(own, result, row.case.label)
