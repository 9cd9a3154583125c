"""Readings, figures, claims, and rigs that vary."""

import csv
from pathlib import Path

import numpy as np
import pytest

from helpers import db

HEAD = "format = 1\nrate = 16000\nband_hz = [200, 6000]\nlevel_db = -6\nplots = 0\n"
CUBIC = '{ kind = "polynomial", coefficients = [1, 0.1] }, { kind = "gain", gain_db = -10 }'
RIG = f'[[rig]]\nname = "a"\nstage = [{CUBIC}, {{ kind = "noise", level_db = -100 }}]\n'
H2_DB = db(0.1 * 10 ** (-6 / 20) / 2)


def run(sweeprig, text, words=""):
    Path("s.toml").write_text(HEAD + text)
    return sweeprig(f"run s.toml --out o --overwrite --no-report --json {words}")


def test_readings_give_the_closed_forms(sweeprig):
    exact = {  # each with what noise, or the definition, leaves of it
        "harmonics.h2_db(at=1000)": (H2_DB, 0.02),
        "harmonics.h2_deg(mean=[500, 2000])": (-90, 0.2),
        "harmonics_truth.h2_db(min=[500, 2000])": (H2_DB, 0.002),
        "harmonics_error.h2_deg(worst=[500, 2000])": (0, 0.2),
        "harmonics.h2_db(last=[100, 8000])": (0.485 * 8000, 120),
        "response.level_db(at=1234.5)": (-10, 0.01),
        "truth.level_db(std=[100, 1000])": (0, 1e-6),
        "error.phase_deg(worst=[200, 6000], smoothing=3)": (0, 0.01),
        "deconvolution.level_db(peak=[-1, -0.05])": (-2 * np.log(2) / np.log(768), 1e-4),
        "recording.level_db(power=[2.5, 2.9])": (-100, 0.3),
        "impulse.level_db(max=[-0.1, 0.1], band=[500, 1000])": (0, 1e-9),
        "stimulus.crest_db": (3.01, 0.2),
        "finding.any": (0, 0),
    }
    (trial,) = run(sweeprig, f'metrics = {list(exact)}\nmethod = [{{ kind = "ess" }}]\n{RIG}').json["metrics"]
    assert trial["values"] == {name: pytest.approx(value, abs=within) for name, (value, within) in exact.items()}


@pytest.mark.parametrize(
    "name",
    [
        "harmonics.h3_db(at=1000)",
        "harmonics.h2_db(max=[1000, 7000])",
        "response.level_db(min=[1, 100])",
        "curves.coherence(at=500)",
        "gated.level_db(at=1000)",
        "result.drift_ppm",
        "room.t30_s(at=1000)",
        "impulse.level_db(max=[0.5, 50])",
    ],
)
def test_what_the_data_cannot_support_is_absent_and_fails(sweeprig, name):
    result = run(sweeprig, f'check = [{{ metric = "{name}", max = 1e9 }}]\nmethod = [{{ kind = "ess" }}]\n{RIG}').json
    assert (result["status"], name in result["metrics"][0]["absent"]) == ("failed", True)


CLAIMS = f"""metrics = []
source = "A paper"
constants = {{ half_db = -6.0206 }}
method = [{{ kind = "ess" }}, {{ kind = "mls", only = {{ gain_db = -10 }} }}]
vary = {{ gain.gain_db = [-10, -20] }}
{RIG}
[[figure]]
name = "levels"
title = "<b>Levels</b> | *all*"
unit = "dB"
rows = [
    {{ label = "near", gain_db = -10, mark = "fitted", published = [-10.5, nan] }},
    {{ label = "far", gain_db = -20, published = [-22, nan] }},
]
columns = [
    {{ label = "Gain", method = "ess", value = "response.level_db(at=1000)" }},
    {{ label = "H3", method = "ess", value = "harmonics.h3_db(at=1000) + gain_db" }},
]
[[claim]]
text = "It is quadratic."
cause = {{ without = "polynomial" }}
[[claim.evidence]]
label = "H2"
value = "harmonics.h2_db(at=[500, 1000], method='ess') - half_db + 26"
min = -0.1
max = 0.1
[[claim]]
text = "The fit is close."
conditions = "Only nearby."
cause = {{ rig = {{ polynomial.coefficients = [2] }} }}
evidence = [{{ label = "Miss", value = "rms(miss('levels', mark='fitted'))", max = 0.6 }}]
[[claim]]
text = "The prediction is close."
expect = "fails"
evidence = [{{ label = "Miss", value = "abs(miss('levels'))", max = 0.6 }}]
"""


def test_claims_get_their_verdicts_and_figures_their_differences(sweeprig):
    result = run(sweeprig, CLAIMS, "--markdown m.md").json
    assert (result["status"], len(result["cases"])) == ("passed", 3)
    verdicts = [claim["verdict"] for claim in result["claims"]]
    assert verdicts == ["reproduced", "reproduced under stated conditions", "not reproduced"]
    assert result["claims"][2]["evidence"][0]["values"] == pytest.approx([0.5, 2], abs=0.01)
    text = Path("m.md").read_text()
    assert "| far | -20.0 | -22.0 | +2.0 | absent |  |" in text
    assert r"\<b\>Levels\</b\> \| \*all\*" in text
    assert sweeprig("report o").status == 0
    assert "&lt;b&gt;Levels" in Path("o/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('expect = "fails"', ""),
        ("max = 0.1", "max = -0.05"),
        ("h2_db", "h4_db"),
        ("levels'))\", max = 0.6", "levels'))\", max = 3"),
    ],
)
def test_a_verdict_that_is_not_the_expected_one_fails_the_run(sweeprig, old, new):
    assert run(sweeprig, CLAIMS.replace(old, new)).status == 1


BUILT_IN = CLAIMS.replace('text = "It is quadratic."', 'text = "It is quadratic."\nby_construction = "The rig <is>."')


def test_a_claim_that_the_rig_cannot_fail_is_counted_apart_for_its_paper(sweeprig):
    Path("t.toml").write_text(HEAD + CLAIMS.replace('expect = "fails"', 'expect = "fails"\nsource = "A | reply"'))
    result = run(sweeprig, BUILT_IN, "t.toml --markdown m.md").json
    assert (result["status"], result["claims"][0]["verdict"]) == ("passed", "true by construction")
    opening, _, rest = Path("m.md").read_text().partition("\n## ")
    assert "1 true by construction" in opening
    assert "| A paper | 1 | 2 | 1 | 1 |\n| A \\| reply | 0 | 0 | 0 | 1 |\n| All | 1 | 2 | 1 | 2 |" in opening
    assert "- The prediction is close. (t)" in opening
    assert r"**True by construction.** It is quadratic. Why it cannot fail: The rig \<is\>." in rest


@pytest.mark.parametrize(
    ("text", "words", "verdict"),
    [
        (BUILT_IN.replace("max = 0.1", "max = -0.05"), "", "not reproduced"),
        (BUILT_IN, "--device sim:own.toml", "reproduced"),
    ],
    ids=["evidence against it", "another device"],
)
def test_by_construction_needs_the_evidence_and_the_scenarios_own_rig(sweeprig, text, words, verdict):
    Path("own.toml").write_text(f"format = 1\nstage = [{CUBIC}]")
    claim = run(sweeprig, text, words).json["claims"][0]
    assert (claim["verdict"], claim["by_construction"]) == (verdict, "")


def test_published_values_are_chosen_by_figure_and_row(sweeprig):
    value = "sum(published(['levels', 'levels'], row='far')) + sum(published('levels'))"
    claim = run(sweeprig, CLAIMS.replace("abs(miss('levels'))", value)).json["claims"][2]
    assert claim["evidence"][0]["values"] == [-22 - 22 - 10.5 - 22] * 2


def test_a_missing_value_is_stored_with_its_code(sweeprig):
    result = run(sweeprig, CLAIMS).json
    assert result["cases"][0]["absent_codes"] == {"harmonics.h3_db(at=1000)": "unsupported"}
    assert [cell["reason_code"] for cell in result["figures"][0]["rows"][0]["cells"]] == [None, "unsupported"]
    claim = run(sweeprig, CLAIMS.replace("method='ess')", "rig='a')"), "--device sim:wire").json["claims"][0]
    assert (claim["status"], claim["evidence"][0]["reason_code"]) == ("not applicable", "other_device")


def test_without_its_cause_a_claim_must_fail(sweeprig):
    result = run(sweeprig, CLAIMS, "--without-causes").json
    assert (result["status"], [claim["verdict"] for claim in result["claims"]]) == ("passed", ["not reproduced"] * 2)
    assert run(sweeprig, CLAIMS.replace('without = "polynomial"', 'without = "noise"'), "--without-causes").status == 1


def test_rigs_are_derived_varied_and_drawn(sweeprig):
    text = """seeds = 4
metrics = "response.level_db(at=1000)"
method = [{ kind = "mls", order = 10, name = "=1+1" }]
draw = { gain.gain_db = { uniform = [-30, -20] } }
rig = [
    { name = "a", stage = [{ kind = "gain", gain_db = 0 }, { kind = "noise", level_db = 0 }], without = "noise" },
    { name = "b", like = "a", stage = [{ kind = "gain", name = "up", gain_db = 0 }], vary.up.gain_db = [1, 2] },
]
"""
    trials = run(sweeprig, text).json["metrics"]
    assert (len(trials), len({trial["drawn"]["gain.gain_db"] for trial in trials})) == (12, 4)
    for trial in trials:
        gain_db = trial["drawn"]["gain.gain_db"] + trial["case"]["conditions"].get("up.gain_db", 0)
        assert trial["values"]["response.level_db(at=1000)"] == pytest.approx(gain_db, abs=1e-6)
    with Path("o/trials.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    values = [trial["values"][rows[0]["metric"]] for trial in trials]
    assert [float(row["value"]) for row in rows] == [float(f"{value:.8g}") for value in values]
    assert (rows[-1]["method"], rows[-1]["up.gain_db"], rows[-1]["level_db"]) == ("'=1+1", "2", "-6")
    assert run(sweeprig, text, "--case 3 --seed 2 --seeds 1").json["metrics"] == [trials[10]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gain.gain_db = [", "gian.gain_db = [", "no rig has the stage"),
        ("gain.gain_db = [", "gain.gain_bd = [", "Did you mean 'gain_db'"),
        ("method='ess')", "method='sss')", "no case has method = 'sss'"),
        ("method='ess')", "metod='ess')", "Did you mean 'method'"),
        ("half_db + 26", "halve_db", "Did you mean 'half_db'"),
        ("harmonics.h2_db", "harmonics.h2_dB", "column"),
        ("abs(miss('levels'))", "__import__('os').getcwd()", "not allowed"),
        ("miss('levels'))", "miss('level'))", "Did you mean 'levels'"),
        ('method = "ess", value = "resp', 'value = "resp', "gives 2 values"),
        ("[-22, nan]", "-22", "published"),
        ("abs(miss('levels'))", "published('levels', row='afar')", "no published value in a row labelled 'afar'"),
        ('expect = "fails"', 'expect = "fails"\nby_construction = "It is."', "cannot fail"),
        ("harmonics.h3_db(at=1000) + gain_db", "max(miss ('levels'))", "uses miss itself"),
    ],
)
def test_a_mistake_is_found_before_any_trial(sweeprig, old, new, message):
    answer = run(sweeprig, CLAIMS.replace(old, new))
    assert (answer.status, message in answer.err, Path("o").exists()) == (2, True, False)


def test_a_group_runs_its_members_once_each(sweeprig):
    for name in "ab":
        Path(f"{name}.toml").write_text(HEAD + 'rigs = "wire"\nmethod = [{ kind = "mls", order = 10 }]')
    Path("g.toml").write_text('format = 1\ninclude = ["a.toml", "b.toml"]')
    assert [each["name"] for each in sweeprig("run g.toml a.toml --no-report --json").json["scenarios"]] == ["a", "b"]
    Path("g.toml").write_text('format = 1\ninclude = "g.toml"')
    assert "include itself" in sweeprig("run g.toml").err
