"""Running scenarios into a result folder."""

import hashlib
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field
from importlib.metadata import version

from ..core import Capture, Device, InputError
from ..core.errors import blame
from ..core.files import UNWRITABLE, writing
from ..core.plugins import PluginError
from ..sim import Rig
from . import cluster, workers
from .conclusion import case_folder, conclude
from .devices import open_device
from .folder import ResultFolder
from .gate import Gate
from .journal import Journal
from .plan import Plan
from .results import Run
from .run_files import write_run
from .scenario import Scenario, Setup
from .takes import LevelCheck, Takes, retake_note, take
from .trial import Drive, Outcome, Trial, drive


@dataclass
class Runner:
    """Runs the trials that the folder does not hold yet, and concludes from all of them."""

    scenarios: Sequence[Scenario]
    folder: ResultFolder
    takes: Takes = field(default_factory=Takes)
    jobs: int = 1
    on_trial: Callable[[str], None] = lambda _: None
    say: Callable[[str], None] = lambda _: None
    gate: Gate | None = None
    scheduler: str | None = None  # the address of a Dask cluster
    _refused: bool = False  # whether a trial met bad input
    _notes: list[str] = field(default_factory=list)

    def run(self) -> Run:
        """The result, written but not yet in place. If it is cut short, what was done stays for the next run."""
        if self.scheduler is not None and (self.jobs > 1 or not self.scheduler.strip()):
            raise InputError("give --scheduler an address, such as tcp://HOST:8786, and leave --jobs out")
        for scenario in self.scenarios:  # so that a bad rig is refused before the first trial, not after an hour
            self._prepare(scenario)
        with closing(self._journal()) as journal:
            try:
                self._run_trials(journal)
            except BaseException:
                self._abandon(journal)
                raise
            result = conclude(self.scenarios, journal, self._notes, self.gate)
            return write_run(self.folder, result, self.scenarios, journal)

    @property
    def _setups(self) -> list[tuple[Scenario, Setup]]:
        return [(scenario, setup) for scenario in self.scenarios for setup in scenario.setups]

    @property
    def _on_hardware(self) -> bool:
        return any(isinstance(setup.device, str) for _, setup in self._setups)

    def _journal(self) -> Journal:
        parts = [
            (
                (s.case, s.definition, s.metrics, s.stored, s.explain, scenario.facts.seed, scenario.facts.seeds),
                (s.options, s.rival and s.rival.definition, [code.digest for code in s.code]),
            )
            for scenario, s in self._setups
        ]
        versions = [version(name) for name in ("sweeprig", "numpy", "scipy")]
        fingerprint = hashlib.sha256(repr([versions, parts]).encode()).hexdigest()
        journal = Journal(self.folder.location, fingerprint)
        if journal.matches:
            return journal
        journal.close()
        if not self.folder.overwrite:
            raise InputError(
                f"{self.folder.location} holds another run, which was not finished: its scenario, options or code "
                "differ. Run that one again to finish it, choose another folder, or add --overwrite"
            )
        self.folder.discard_unfinished()
        return Journal(self.folder.location, fingerprint)

    def _run_trials(self, journal: Journal) -> None:
        if done := len(journal):
            self.say(f"Going on with the unfinished run, which has {done} trial(s).")
        places = {id(setup): (number, scenario.facts.seed) for number, (scenario, setup) in enumerate(self._setups, 1)}
        with closing(self._outcomes(self._waiting(journal))) as outcomes:
            for trial, outcome in outcomes:
                number, first = places[id(trial.setup)]
                for name, content in outcome.files.items():
                    with writing(self.folder.location / case_folder(number) / name) as partial:
                        partial.write_bytes(content)
                findings = [asdict(finding) for finding in outcome.findings]
                extras = {"findings": findings, "causes_db": outcome.causes_db, "traceback": outcome.traceback}
                journal.add(number, trial.seed - first, outcome.metrics, extras | {"stored": bool(outcome.files)})
                self.on_trial(trial.setup.case.title)

    def _waiting(self, journal: Journal) -> Iterator[Trial]:
        for number, (scenario, setup) in enumerate(self._setups, 1):
            for place in range(scenario.facts.seeds):
                if journal.has(number, place):
                    self.on_trial(setup.case.title)
                else:
                    yield Trial(setup, scenario.facts.seed + place, first=place == 0)

    def _outcomes(self, trials: Iterator[Trial]) -> Generator[tuple[Trial, Outcome], None, None]:
        try:
            if self._on_hardware:
                if self.scheduler or self.jobs > 1:
                    self.say("Trials on a soundcard run here, one at a time.")
                yield from workers.in_this_process(trials, self._record)
            elif self.scheduler:
                yield from cluster.on_cluster(trials, self.scheduler, self.say)
            elif self.jobs > 1:
                yield from workers.in_processes(trials, self.jobs)
            else:
                yield from workers.in_this_process(trials)
        except InputError as error:
            self._refused = UNWRITABLE not in str(error)
            raise

    def _abandon(self, journal: Journal) -> None:
        """Bad input will be mended, which makes it another run. A soundcard's captures stay in any case."""
        if (self.folder.location / "captures").exists() or (len(journal) and not self._refused):
            again = f"To go on, run the same command with --out {self.folder.path}"
            print(f"sweeprig: {len(journal)} trial(s) are kept in {self.folder.location}. {again}", file=sys.stderr)
        else:
            journal.close()
            self.folder.discard_unfinished()

    def _record(self, device: Device, plan: Plan, driven: Drive) -> Capture:
        earlier = self.folder.location.glob("captures/*")
        raw = self.folder.part(f"captures/{1 + sum(1 for _ in earlier)}")
        capture, retakes = take(device, plan.turns.spread(driven.stimulus), plan, raw, self.takes.retakes)
        self._notes += [f"Capture {raw.location.name}: {note}" for note in retake_note(capture, retakes)]
        return capture

    def _prepare(self, scenario: Scenario) -> None:
        for name, setup in {setup.case.rig: setup for setup in scenario.setups}.items():
            if isinstance(setup.device, Rig):
                with blame(f"rig {name!r}"), suppress(PluginError):  # that fails its own trials
                    open_device(setup.device, rate=scenario.facts.rate, options=setup.options)
            else:
                with open_device(setup.device, rate=scenario.facts.rate, options=setup.options) as device:
                    self._check_levels(scenario, device)

    def _check_levels(self, scenario: Scenario, device: Device) -> None:
        """No case is too loud to play, and the loudest comes back at a good level."""
        peaks_db = []
        for setup in scenario.setups:
            with blame(setup.case.label):
                driven = drive(setup, scenario.facts.seed)
                device.check(setup.plan.turns.spread(driven.stimulus))
            peaks_db.append(driven.facts.true_peak_db)
        if self.takes.level_check:
            setup = scenario.setups[peaks_db.index(max(peaks_db))]
            driven = drive(setup, scenario.facts.seed)
            for line in LevelCheck(device, setup.plan, driven.method).advice(driven.stimulus):
                self._notes.append(line)
                self.say(line)
