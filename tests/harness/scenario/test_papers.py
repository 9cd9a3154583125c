"""The built-in scenarios that make claims."""

from collections import Counter, defaultdict
from pathlib import Path

import pytest
import tomlkit

from sweeprig.core.builtin import locate
from sweeprig.harness.scenario.load import load_scenarios

PAPERS = {scenario.facts.name: scenario.file for scenario in load_scenarios(["papers"])}

every_paper = pytest.mark.parametrize("name", PAPERS)


def unexpected(result):
    return [(claim["text"], claim["evidence"]) for claim in result["claims"] if claim["status"] != "passed"]


@every_paper
def test_each_claim_gets_its_verdict_and_each_figure_its_values(sweeprig, name):
    result = sweeprig(f"run {name} --no-report --json").json
    assert (unexpected(result), result["status"]) == ([], "passed")
    cells = [cell for figure in result["figures"] for row in figure["rows"] for cell in row["cells"]]
    assert all(cell["value"] is not None for cell in cells if cell["published"] is not None)


@every_paper
def test_no_claim_holds_without_its_cause(sweeprig, name):
    holding = [claim for claim in PAPERS[name].claim if claim.expect == "holds"]
    assert [claim.text for claim in holding if claim.cause is None] == []
    result = sweeprig(f"run {name} --without-causes --no-report --json").json
    assert (unexpected(result), len(result["claims"]) >= len(holding) > 0) == ([], True)


def test_the_page_opens_with_the_verdicts_that_the_scenarios_expect():
    counts = defaultdict(Counter)
    for file in PAPERS.values():
        for claim in file.claim:
            column = 3 if claim.expect == "fails" else 2 if claim.by_construction else 1 if claim.conditions else 0
            counts[claim.source or file.source][column] += 1
    opening = (Path(__file__).parents[3] / "docs/papers.md").read_text(encoding="utf-8").partition("\n## ")[0]
    rows = [f"| {paper} | {' | '.join(str(count[n]) for n in range(4))} |" for paper, count in counts.items()]
    assert (len(rows), [row for row in rows if row not in opening]) == (5, [])


def test_trust_finds_and_repairs_the_faults_of_a_random_rig(sweeprig):
    result = sweeprig("run trust --seeds 1 --no-report --json").json
    assert [claim["status"] for claim in result["claims"][:3]] == ["passed"] * 3  # one rig says little of coverage
    assert len(result["figures"]) == 3


def test_field_names_the_faults_of_a_random_rig(sweeprig):
    """To save time, each fault is measured once: at its largest, and with the fewest sweeps that its claim needs."""
    scenario = tomlkit.parse(locate("scenario", "field").read_text()).unwrap()
    three, one, _ = scenario["method"]
    three["only"] = {"rig": ["clean", "mute", "turbulence"]}
    one["only"] = {"rig": ["speed", "automatic-gain", "codec", "voice"]}
    for keys in (keys for rig in scenario["rig"] for keys in rig.get("vary", {}).values()):
        keys.update({key: values[-1:] for key, values in keys.items()})
    rigs = [rig for rig in scenario["rig"] if rig["name"] in three["only"]["rig"] + one["only"]["rig"]]
    scenario |= {"method": [three, one], "rig": rigs, "figure": [], "plots": 0}
    Path("short.toml").write_text(tomlkit.dumps(scenario))
    result = sweeprig("run short.toml --seeds 1 --no-report --json").json
    assert (unexpected(result), len(result["claims"])) == ([], len(load_scenarios(["field"])[0].file.claim))
