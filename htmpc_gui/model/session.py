"""Everything that the window shows and a .htmpc file keeps."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import htmpc
from htmpc_gui.model.draft import FIELDS, Draft, draft_of, read_draft
from htmpc_gui.model.quick_run import QuickRun, ranges_of
from htmpc_gui.model.scenario_text import with_new_names

PROBLEM, DATA, RESULTS, LIVE = "problem", "data", "results", "live"
SCENARIO, SCENARIOS, FILE, EXPORTS = "scenario", "scenarios", "file", "exports"


@dataclass(frozen=True)
class Live:
    """A network that is still in training, for the job that trains it."""

    snapshot: htmpc.Snapshot
    problem: htmpc.Problem


class Session:
    """`problem` is the last valid reading of `draft`. Results are never dropped by an edit.

    `on_change` is called with a topic after every change.
    """

    def __init__(self, problem: htmpc.Problem) -> None:
        self.on_change: Callable[[str], None] = lambda _topic: None
        self.open(htmpc.Design(problem))

    def open(self, design: htmpc.Design, path: Path | None = None, notes: tuple[str, ...] = ()) -> None:
        self.problem, self.recipe, self.results = design.problem, design.recipe, list(design.results)
        self.selected = design.results[design.selected].name if design.results else None
        self.draft, self.errors = draft_of(design.problem), dict[str, str]()
        self.data: htmpc.Dataset | None = None
        self.live: Live | None = None
        self.exports: list[htmpc.ExportReport] = []
        self.exported: tuple[str, htmpc.Problem] | None = None
        self.path, self.notes, self.dirty = path, notes, False
        self.scenario = self._made_up = QuickRun().fitted(self.problem)
        self.scenarios, self.scenario_name = list(design.scenarios), str(design.view.get("scenario_name", ""))
        self._restore_view(design.view)
        self._notify(FILE, PROBLEM, DATA, RESULTS, SCENARIO, SCENARIOS, EXPORTS)

    def _restore_view(self, view: dict[str, Any]) -> None:
        """The view is a convenience, so one that does not fit is passed over."""
        with contextlib.suppress(TypeError, KeyError, ValueError):
            scenario = QuickRun(**view["scenario"]).fitted(self.problem)
            one_step = replace(scenario, steps=min(scenario.steps, 1)).arguments(self.problem)
            htmpc.simulate(self.problem, htmpc.ExactMPC(self.problem), **one_step)
            self.scenario = scenario
        with contextlib.suppress(TypeError, KeyError):
            draft = {key: str((self.draft | view["draft"])[key]) for key in FIELDS}
            reading = read_draft(draft)
            if reading.problem in (None, self.problem):
                self.draft, self.errors = draft, dict(reading.errors)

    def design(self) -> htmpc.Design:
        names = [result.name for result in self.results]
        view = {"draft": self.draft, "scenario": asdict(self.scenario), "scenario_name": self.scenario_name}
        selected = names.index(self.selected) if self.selected in names else 0
        return htmpc.Design(self.problem, self.recipe, tuple(self.results), selected, view, tuple(self.scenarios))

    def save(self, path: Path) -> None:
        htmpc.save_design(self.design(), path)
        self.path, self.dirty = path, False
        self._notify(FILE)

    def _notify(self, *topics: str) -> None:
        for topic in topics:
            self.on_change(topic)

    def _changed(self, *topics: str) -> None:
        self.dirty = True
        self._notify(*topics, FILE)

    def mark_unsaved(self) -> None:
        self._changed()

    def edit(self, draft: Draft) -> None:
        if draft == self.draft:
            return
        reading = read_draft(draft)
        self.draft, self.errors = dict(draft), dict(reading.errors)
        if reading.problem is not None:
            earlier, problem = self.problem, reading.problem
            self.problem = problem
            self.scenarios = [with_new_names(one, earlier, problem) for one in self.scenarios]
            self.results = [self._with_current_names(result) for result in self.results]
            if self.scenario == self._made_up and ranges_of(problem) != ranges_of(earlier):
                self.scenario = self._made_up = QuickRun().fitted(problem)
            self.scenario = self.scenario.fitted(problem)
        self._changed(PROBLEM)

    def _with_current_names(self, result: htmpc.Result) -> htmpc.Result:
        renamed = self.matches(result.problem) and result.problem != self.problem
        return result.renamed_like(self.problem) if renamed else result

    def matches(self, problem: htmpc.Problem) -> bool:
        """Whether that is the problem in the editor. Nothing is, while the editor has errors."""
        return not self.errors and problem.fingerprint == self.problem.fingerprint

    @property
    def data_is_current(self) -> bool:
        return self.data is not None and self.matches(self.data.problem) and self.data.recipe == self.recipe

    @property
    def current_results(self) -> list[htmpc.Result]:
        return [result for result in self.results if self.matches(result.problem)]

    @property
    def chosen(self) -> htmpc.Result | None:
        """The selected result if it is for this problem, and otherwise the latest one that is."""
        current = self.current_results
        return next((result for result in current if result.name == self.selected), current[-1] if current else None)

    @property
    def live_network(self) -> htmpc.Network | None:
        return self.live.snapshot.network if self.live and self.matches(self.live.problem) else None

    def set_recipe(self, recipe: htmpc.Recipe) -> None:
        if recipe != self.recipe:
            self.recipe = recipe
            self._changed(DATA)

    def set_data(self, data: htmpc.Dataset) -> None:
        self.data = data
        self._notify(DATA)

    def set_scenario(self, **changes: Any) -> None:
        self.scenario = replace(self.scenario, **changes)
        self._notify(SCENARIO)

    @property
    def all_scenarios(self) -> dict[str, htmpc.Scenario]:
        return htmpc.Design(self.problem, scenarios=tuple(self.scenarios)).all_scenarios

    @property
    def chosen_scenario(self) -> htmpc.Scenario:
        known = self.all_scenarios
        return known.get(self.scenario_name) or next(iter(known.values()))

    def choose_scenario(self, name: str) -> None:
        self.scenario_name = name
        self._notify(SCENARIOS)

    def put_scenario(self, scenario: htmpc.Scenario | None, in_place_of: str = "") -> None:
        """Keep a scenario, or with None, only remove that one. A default one that is edited becomes the user's own."""
        names = [one.name for one in self.scenarios]
        place = names.index(in_place_of) if in_place_of in names else len(names)
        self.scenarios[place : place + 1] = [scenario] if scenario else []
        self.scenario_name = scenario.name if scenario else self.scenario_name
        self._changed(SCENARIOS)

    def set_live(self, live: Live | None) -> None:
        self.live = live
        self._notify(LIVE)

    def add_result(self, result: htmpc.Result) -> None:
        taken = {other.name for other in self.results}
        names = itertools.chain([result.name], (f"{result.name} ({number})" for number in itertools.count(2)))
        result = replace(result, name=next(name for name in names if name not in taken))
        self.results.append(self._with_current_names(result))
        self.selected = result.name
        self._changed(RESULTS)

    def picked_from(self, result: htmpc.Result, trial: str) -> htmpc.Result | None:
        """The result that holds that trial of the same search, if there is one."""
        same_search = (other for other in self.results if other.trials == result.trials)
        return next((other for other in same_search if trial_name(other) == trial), None)

    def last_search(self, problem: htmpc.Problem) -> htmpc.Result | None:
        """Auto's selected or else latest result, if the problem has changed since. Otherwise Auto starts afresh."""
        searched = [result for result in reversed(self.results) if result.trials]
        latest = max(searched, key=lambda result: result.name == self.selected, default=None)
        return latest if latest and latest.problem.fingerprint != problem.fingerprint else None

    def remove_result(self, name: str) -> None:
        self.results = [result for result in self.results if result.name != name]
        self._changed(RESULTS)

    def select(self, name: str) -> None:
        if name != self.selected:
            self.selected = name
            self._notify(RESULTS)

    def set_certificate(self, certificate: htmpc.Certificate) -> None:
        """It goes to the network that it is for, whatever is selected by now."""
        self._take_results(self.design().with_certificate(certificate))

    def drop_certificate(self, network: htmpc.Network) -> None:
        self._take_results(self.design().without_certificate(network))

    def set_retested(self, tested: htmpc.Result) -> None:
        self._take_results(self.design().with_retested(self._with_current_names(tested)))

    def _take_results(self, design: htmpc.Design) -> None:
        self.results = list(design.results)
        self._changed(RESULTS)

    def set_exports(self, result: htmpc.Result, reports: list[htmpc.ExportReport]) -> None:
        self.exports, self.exported = reports, (result.name, result.problem)
        self._notify(EXPORTS)


def trial_name(result: htmpc.Result) -> str | None:
    """Which of its trials a result is. Its own name may have been numbered."""
    for trial in result.trials:
        same_size = trial.architecture == "exact" or (trial.layers, trial.width) == (result.layers, result.width)
        if trial.architecture == result.architecture and same_size:
            return trial.name
    return None
