"""A run as JUnit XML, which most CI systems show: a suite for each scenario, and a test for each thing judged.

A run as Markdown, for a CI system's summary or a page of a manual.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ..results.schema import Run, ScenarioFacts
from . import run_summary
from . import run_summary as gate_summary

_MOST = 24  # lines of each kind


def markdown(run: Run) -> str:
    """The verdict, and each scenario's comparisons, figures and claims. It holds no date, so it diffs well."""
    single = len(run.scenarios) == 1
    several = "Published experiments, run again" if all(each.source for each in run.scenarios) else "Scenarios"
    lines = [
        f"# {_text(run.scenarios[0].title if single else several)}",
        "",
        f"**{_text(run_summary.verdict(run))}**",
        "",
    ]
    if failed := [run_summary.check_cells(run, check)[1:] for check in run.checks if check.status == "failed"]:
        lines += _table((["Case", "Metric", "Worst value", "Must be"], failed[:_MOST]))
    lines += _list([f"{f.case.title}, seed {f.seed}: {run_summary.last_line(f.traceback)}" for f in run.failures])
    lines += _baseline(run)
    for scenario in run.scenarios:
        lines += [f"## {_text(scenario.title)}", ""] * (not single) + list(_scenario(run, scenario))
    return "\n".join(lines)


def _baseline(run: Run) -> Iterator[str]:
    if not run.baseline:
        return
    if notable := gate_summary.notable(run.baseline):
        yield from _table((gate_summary.HEADER, [gate_summary.compared_cells(run, each) for each in notable[:_MOST]]))
        yield from (f"{len(notable) - _MOST} more are in result.json.", "") * (len(notable) > _MOST)
    if reruns := list(dict.fromkeys(each.rerun for each in notable[:_MOST] if each.rerun)):
        yield from ("To rerun the worst trials:", "", *(f"    {line}" for line in "\n".join(reruns).splitlines()), "")
    yield from _list([*run.baseline.notes, *map(gate_summary.change_text, run.baseline.changes)])


def _list(items: list[str]) -> list[str]:
    more = [f"{len(items) - _MOST} more are in result.json."] * (len(items) > _MOST)
    return [*(f"- {_text(item)}" for item in (*items[:_MOST], *more)), ""] if items else []


def _scenario(run: Run, scenario: ScenarioFacts) -> Iterator[str]:
    source = f"{_text(scenario.source)}. Scenario: {_text(scenario.name)}." * bool(scenario.source)
    constants = ", ".join(f"{name} = {value:g}" for name, value in scenario.constants.items())
    for paragraph in filter(
        None, (source, _text(scenario.description), f"Constants: {_text(constants)}." * bool(constants))
    ):
        yield from (paragraph, "")
    found = run_summary.comparisons(run, scenario)
    for title, cells in run_summary.study_tables(run, found) if run_summary.is_study(found) else ():
        yield from (_text(title), "", *_table(cells))
    for comparison in () if run_summary.is_study(found) else found:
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


_TAGS = {"passed": "", "failed": "failure", "not applicable": "skipped"}
_COUNTS = {"failures": "failure", "errors": "error", "skipped": "skipped"}


class _Test(NamedTuple):
    scenario: str
    name: str
    tag: str  # empty if it passed
    message: str = ""
    detail: str = ""


def junit(run: Run) -> str:
    """It has a failure or an error exactly if the run did not pass."""
    root, suites = Element("testsuites", name="sweeprig"), dict[str, Element]()
    for test in _tests(run):
        if test.scenario not in suites:
            suites[test.scenario] = SubElement(root, "testsuite", name=_xml_text(test.scenario))
        case = SubElement(
            suites[test.scenario], "testcase", classname=_xml_text(test.scenario), name=_xml_text(test.name)
        )
        body = _xml_text("\n".join(filter(None, (test.message, test.detail))))
        if test.tag:
            SubElement(case, test.tag, message=_xml_text(test.message)).text = body
        elif body:
            SubElement(case, "system-out").text = body
    for element in (root, *suites.values()):
        for key, tag in ({"tests": "testcase"} | _COUNTS).items():
            element.set(key, str(sum(1 for _ in element.iter(tag))))
    indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, encoding="unicode")}\n'


def _tests(run: Run) -> Iterator[_Test]:
    for check in run.checks:
        _, title, metric, _, limits = run_summary.check_cells(run, check)
        name, message = f"{title}: {metric} is {limits}", run_summary.check_text(run, check)
        yield _Test(check.case.scenario, name, _TAGS[check.status], message)
    for claim in run.claims:
        evidence = "\n".join(map(run_summary.evidence_text, claim.evidence))
        yield _Test(claim.scenario, claim.text, _TAGS[claim.status], claim.verdict, evidence)
    for each in run.baseline.compared if run.baseline else ():
        tag = "failure" if each.failed else "skipped" if each.outcome == "not applicable" else ""
        name, rerun = f"{each.case.title}: {each.metric} against the baseline", each.rerun and f"Rerun: {each.rerun}"
        yield _Test(each.case.scenario, name, tag, gate_summary.compared_text(run, each), rerun or "")
    for change in run.baseline.changes if run.baseline else ():
        name = f"{change.title}: as in the baseline"
        yield _Test(change.scenario, name, "failure", gate_summary.change_text(change))
    for failure in run.failures:
        name, last = f"{failure.case.title}, seed {failure.seed}", run_summary.last_line(failure.traceback)
        yield _Test(failure.case.scenario, name, "error", last, failure.traceback)
    notes = "\n".join((*run.notes, *(run.baseline.notes if run.baseline else ())))
    tag = "failure" if run.status == "not applicable" or run.unwritten else ""
    if tag or not (run.checks or run.claims or run.baseline or run.failures) or (notes and run.status == "passed"):
        yield _Test(run.scenarios[0].name, "the run", tag, run_summary.verdict(run), notes)


def _xml_text(text: str) -> str:
    """XML cannot hold these characters even as references, so they are written as Python would."""
    return re.sub("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", lambda found: ascii(found[0])[1:-1], text)
