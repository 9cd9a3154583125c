"""The HTML report: one page that needs nothing beside it, made from the result folder alone."""

import json
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ...analysis.methods import METHODS
from ...analysis.metrics import METRICS
from ...core import InputError
from ...core.files import write_text
from .. import summary
from ..folder import REPORT, member
from ..results import Measurement, Room, Run, read_result
from . import plots
from .gallery import Gallery, Tables

_MAX_CHANNELS = 8  # that are plotted
_WITH_VIEWS = 2  # of them


def write_report(folder: Path, result: Measurement | Room | Run) -> Path:
    """Write report.html into the result's folder."""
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
    else:
        content = _room(folder, result) if isinstance(result, Room) else _measurement(folder, result)
    write_text(folder / REPORT, pages.get_template(f"{result.kind}.html").render(result=result, **content))
    return folder / REPORT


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
    for comparison in summary.comparisons(result):
        rows = [row for row in comparison.rows if row.detail.folder]
        galleries = [_case(folder, row) for row in rows]
        causes = {row.label: row.detail.causes_db for row in rows if len(row.detail.causes_db) > 1}
        sections.append(
            {
                "comparison": comparison,
                "overview": plots.comparison_figure([g.pair for g in galleries], causes, comparison.scenario.band_hz),
                "cases": [
                    (row, g.result, g.figures(1, all_views=False)) for row, g in zip(rows, galleries, strict=True)
                ],
            }
        )
    used = dict.fromkeys(name for scenario in result.scenarios for name in scenario.metrics)
    kinds = [str(detail.parameters["kind"]) for detail in result.details]
    return {
        "verdict": summary.verdict(result),
        "sections": sections,
        "checks": [summary.check_cells(check) for check in sorted(result.checks, key=lambda c: c.status != "failed")],
        "glossary": {kind: METHODS[kind].explanation or METHODS[kind].summary() for kind in kinds if kind in METHODS}
        | {METRICS[name].label: METRICS[name].meaning for name in used},
    }


def _case(folder: Path, row: summary.Row) -> Gallery:
    own = member(folder, row.detail.folder or "")
    if not isinstance(result := read_result(own), Measurement):
        raise InputError(f"{own} holds no measurement")
    return Gallery(own, result, row.label)
