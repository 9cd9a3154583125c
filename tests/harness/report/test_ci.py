"""A run as Markdown."""

from pathlib import Path

THIRTY_FAILURES = f"""
format = 1
rigs = ["wire"]
seeds = 1
rate = 8000
level_db = {list(range(-30, 0))}
stimulus = {{ duration_s = 0.1 }}
method = [{{ kind = "mls" }}]
check = [{{ metric = "complex_error_db", min = 0 }}]
"""


def test_failed_checks_that_the_table_leaves_out_are_counted(sweeprig):
    Path("s.toml").write_text(THIRTY_FAILURES)
    assert sweeprig("run s.toml --out o --no-report --markdown m.md").status == 1
    assert "\n6 more are in result.json.\n" in Path("m.md").read_text(encoding="utf-8")  # beyond the first 24
