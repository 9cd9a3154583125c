"""The HTML report: one page that needs nothing beside it, made from the result folder alone."""

import json
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ...analysis.methods import METHODS
from ...analysis.metrics import METRICS
from ...core.files import write_text
from .. import summary
from ..folder import REPORT, load_response
from ..results import Measurement, Run, StoredResponse
from . import plots

_MAX_CHANNELS = 8  # that are plotted


def write_report(folder: Path, result: Measurement | Run) -> Path:
    """Write report.html into the result's folder."""
    pages = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["pretty"] = lambda value: json.dumps(value, indent=1, ensure_ascii=False)
    content = _run(folder, result) if isinstance(result, Run) else _measurement(folder, result)
    write_text(folder / REPORT, pages.get_template(f"{result.kind}.html").render(result=result, **content))
    return folder / REPORT


def _measurement(folder: Path, result: Measurement) -> dict[str, object]:
    response = load_response(folder, StoredResponse(file="ir.wav", start_s=result.ir_start_s))
    truth = load_response(folder, result.scores.truth) if result.scores else None
    channels = [number for number in range(1, response.channels + 1) if number not in result.silent_channels] or [1]
    pair = plots.Pair("measured", response, truth, result.delay_s, result.band_hz)
    return {
        "facts": summary.measurement_facts(result),
        "figures": {number: plots.response_figure(pair, number - 1) for number in channels[:_MAX_CHANNELS]},
        "unplotted": len(channels[_MAX_CHANNELS:]),
    }


def _run(folder: Path, result: Run) -> dict[str, object]:
    sections = []
    for comparison in summary.comparisons(result):
        rows = [row for row in comparison.rows if row.detail.response]
        pairs = [_pair(folder, row) for row in rows]
        causes = {row.label: row.detail.causes_db for row in rows if len(row.detail.causes_db) > 1}
        sections.append(
            {
                "comparison": comparison,
                "overview": plots.comparison_figure(pairs, causes, comparison.scenario.band_hz),
                "responses": [(row, plots.response_figure(pair, 0)) for row, pair in zip(rows, pairs, strict=True)],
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


def _pair(folder: Path, row: summary.Row) -> plots.Pair:
    detail = row.detail
    assert detail.response is not None
    truth = load_response(folder, detail.truth) if detail.truth else None
    return plots.Pair(row.label, load_response(folder, detail.response), truth, detail.delay_s, detail.band_hz)
