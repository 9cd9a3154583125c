"""A run as JUnit XML, which most CI systems show: a suite for each scenario, and a test for each thing judged."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from . import gate_summary, run_summary
from .results import Run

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
            suites[test.scenario] = SubElement(root, "testsuite", name=_text(test.scenario))
        case = SubElement(suites[test.scenario], "testcase", classname=_text(test.scenario), name=_text(test.name))
        body = _text("\n".join(filter(None, (test.message, test.detail))))
        if test.tag:
            SubElement(case, test.tag, message=_text(test.message)).text = body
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


def _text(text: str) -> str:
    """XML cannot hold these characters even as references, so they are written as Python would."""
    return re.sub("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", lambda found: ascii(found[0])[1:-1], text)
