"""The eight constants of the scenario mateljan-table1, fitted to the rows that it marks as fitted.

No other row is read or simulated. The scenario's own trials are the model, so nothing here imitates the rig.

- Four constants of the loudspeaker are searched for, by least squares over the RMS and peak cells in dB.
- Its sensitivity follows at each step from the paper's 81 dB(A).
- Each band's reference is the mean of what is then left over in that band.

It prints the values beside those in the scenario file, which it does not change.
Run: python benchmarks/fit_table1.py (a few minutes)
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, optimize

from sweeprig import sim
from sweeprig.core.arrays import Real, db_to_amplitude, power_db
from sweeprig.harness.metrics.expressions import evaluate
from sweeprig.harness.metrics.readings import Reading
from sweeprig.harness.running.trial import Trial, make_excitation, run_trial
from sweeprig.harness.scenario.case import RunnableCase, Scenario, select_cases
from sweeprig.harness.scenario.load import load_scenarios
from sweeprig.harness.scenario.rigs import modify_rig
from sweeprig.sim.stages.noise import a_weighting

SEED = 1000  # none of the scenario's, so that it is judged on other noise
PINK_DBA = 81.0  # at the microphone, at full drive
PERIODIC_TO_S = 4.4  # the fit reads the periodic signals' tails up to here, so that it sees the MLS's spikes
BANDS = ("wide", "low", "mid")  # a figure is named BAND_rms or BAND_peak
SEARCHED = {  # the lowest value, the first guess and the highest
    "loudspeaker.fs_hz": (40, 70, 200),
    "treble.frequency_hz": (2000, 8000, 20000),
    "loudspeaker.force_factor": (0.001, 0.05, 0.3),
    "motor.coefficients": (0.001, 0.05, 0.3),
}


@dataclass(frozen=True)
class Cell:
    """A published value, with the case and the name of the reading that give the simulated one."""

    band: str
    kind: str
    published_db: float
    setup: RunnableCase
    reading: str


def fitted_cells(scenario: Scenario) -> Iterator[Cell]:
    """Yield the cells of Mateljan and Ugrinović's Table 1 whose rows the scenario marks as fitted."""
    cases = [setup.identity for setup in scenario.cases]
    for figure in scenario.file.figure:
        band, _, kind = figure.name.partition("_")
        for row in (row for row in figure.rows if band in BANDS and row["mark"] == "fitted"):
            for column, published_db in zip(figure.columns, row["published"], strict=True):
                [index] = select_cases(cases, {}, row | column)
                span = {} if cases[index].method == "sweep" else {"to_s": PERIODIC_TO_S}
                reading = reading_in(figure.value or "", scenario.file.constants | row | column | span)
                yield Cell(band, kind, published_db, scenario.cases[index], reading)


def reading_in(expression: str, variables: Mapping[str, Any]) -> str:
    """Return the name of the one reading in a figure's expression."""
    names = []

    def record(called: str, _: list[Any], keys: dict[str, Any]) -> float:
        table, _dot, column = called.partition(".")
        names.append(Reading(table=table, column=column, **keys).name)
        return 0.0

    evaluate(expression, variables, record)
    [name] = names
    return name


def rig_keys(values: Real, pink: RunnableCase) -> dict[str, Any]:
    """Return the searched values as keys of the rig, with the voltage at which `pink` is as loud as in the paper."""
    assert isinstance(pink.device, sim.Rig)
    resonance_hz, treble_hz, slope, square = map(float, values)
    keys = dict(zip(SEARCHED, (resonance_hz, treble_hz, [-slope], [1, square]), strict=True))
    rig = modify_rig(pink.device, keys | {"loudspeaker.volts": 1})
    rate = pink.method.rate
    linear = sim.VirtualDevice(rig, rate=rate, without=["noise", "distortion"])
    period = round(pink.method.duration_s * rate)
    steady = linear.play_record(make_excitation(pink, SEED).stimulus).recording.samples[0, period : 2 * period]
    power = 2 * np.abs(fft.rfft(steady, norm="forward")) ** 2 @ a_weighting(fft.rfftfreq(period, 1 / rate))
    assert rig.full_scale_spl_db is not None
    return keys | {"loudspeaker.volts": db_to_amplitude(PINK_DBA - rig.full_scale_spl_db - power_db(float(power)))}


def residuals_db(cells: list[Cell], keys: Mapping[str, Any]) -> tuple[Real, dict[str, float]]:
    """Return the simulated less the published values, and the reference level of each band that makes them least."""
    readings = {}
    for number, setup in {cell.setup.number: cell.setup for cell in cells}.items():
        assert isinstance(setup.device, sim.Rig)
        metrics = tuple(cell.reading for cell in cells if cell.setup.number == number)
        trial = Trial(replace(setup, device=modify_rig(setup.device, keys), metrics=metrics), SEED, first=False)
        readings[number] = run_trial(trial).metrics.values
    errors_db = np.array([readings[cell.setup.number][cell.reading] - cell.published_db for cell in cells])
    references = {band: -float(errors_db[[cell.band == band for cell in cells]].mean()) for band in BANDS}
    return errors_db + [references[cell.band] for cell in cells], references


def main() -> None:
    """Fit the constants, and print them with the residual errors."""
    [scenario] = load_scenarios(["mateljan-table1"])
    cells = list(fitted_cells(scenario))
    pink = max(
        (cell.setup for cell in cells if cell.setup.identity.method == "pink"), key=lambda s: s.identity.level_db
    )
    lowest, first, highest = np.array(list(SEARCHED.values())).T

    def residuals(steps: Real) -> Real:
        return residuals_db(cells, rig_keys(first * np.exp(steps - 1), pink))[0]

    # The search is in logarithms, offset by 1 because SciPy's differences and first step are relative to the start.
    start = np.ones(len(first))
    bounds = (1 + np.log(lowest / first), 1 + np.log(highest / first))
    found = optimize.least_squares(residuals, start, bounds=bounds, diff_step=0.02 * start, ftol=0.005, max_nfev=12)
    keys = rig_keys(first * np.exp(found.x - 1), pink)
    errors_db, references = residuals_db(cells, keys)

    assert isinstance(pink.device, sim.Rig)
    stages = {stage.name or stage.kind: stage for stage in pink.device.stages}
    for key, value in keys.items():
        stage, _, field = key.partition(".")
        print(f"{key} = {np.round(value, 3).tolist()}; the file has {getattr(stages[stage], field)}")
    for band, value in references.items():
        print(f"{band}_reference_db = {value:.1f}; the file has {scenario.file.constants[f'{band}_reference_db']}")
    for kind in ("rms", "peak"):
        selected = errors_db[[cell.kind == kind for cell in cells]]
        print(f"The {len(selected)} fitted {kind} cells are missed by {np.sqrt(np.mean(selected**2)):.2f} dB RMS")


if __name__ == "__main__":
    main()
