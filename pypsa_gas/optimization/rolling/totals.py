"""One result from those of all windows and stretches."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_gas.errors import listed
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.optimization.write import bare_result
from pypsa_gas.physics.metrics import flow_reversals
from pypsa_gas.result import Result, span_of


class RunTotals:
    def __init__(self, options: Options, snapshots: pd.Index, paces: bool) -> None:
        self._options, self._snapshots, self._paces = options, snapshots, paces
        self.parts: list[tuple[Result, int]] = []  # of each stretch, with its number of steps
        self.failure: Result | None = None
        self._windows: list[Result] = []
        self._notes: dict[str, list[object]] = defaultdict(list)  # where each was said
        self._paced: dict[str, None] = {}
        self._last_flow: np.ndarray | None = None
        self._packed = np.empty(0)

    def add_window(self, first: int, answer: ModelSolution) -> bool:
        """Note how the window from step `first` ended, and return whether it is solved."""
        result, snapshot = bare_result(self._options, answer), self._snapshots[first]
        if not answer.solved:
            where = f"The window from {snapshot} failed; the {first} snapshots before it are kept."
            hint = " Given those, a longer horizon or overlap may help." * (first > 0)
            self.failure = replace(result, message=f"{where}{hint} {result.message}")
            return False
        sections = answer.all_flows.sections
        self._windows.append(replace(result, rays=len(sections.rays) if sections else 0))
        self._notes[result.message].append(snapshot)
        return True

    def add_stretch(
        self, first: int, result: Result, answer: ModelSolution, paced: Iterable[str]
    ) -> None:
        flow = answer.flows.with_sections("flow")
        across = flow if self._last_flow is None else np.vstack([self._last_flow, flow])
        reversals = flow_reversals(across, np.arange(len(across)) == 0)
        self.parts.append((replace(result, flow_reversals=reversals, _flows=None), len(flow)))
        self._notes[result.message].append(self._snapshots[first])
        self._paced |= dict.fromkeys(paced)
        self._last_flow, self._packed = flow[-1:], np.append(self._packed, answer.flows.packed)

    def _message(self) -> str:
        notes = [self.failure.message] if self.failure else []
        if self._paced and self._paces:
            notes.append(f"Each window got its share of {listed(self._paced, 10)}; see pace.")
        notes += [f"From {listed(where)}: {text}" for text, where in self._notes.items() if text]
        return " ".join(notes)

    def total(self, shed: tuple[float, float], seconds: float) -> Result:
        if self.failure is not None and not self.parts:
            return replace(self.failure, seconds=seconds)
        results, steps = zip(*self.parts, strict=True)

        def each(name: str) -> np.ndarray:
            return np.array([getattr(result, name) for result in results])

        share = np.array(steps) / sum(steps)
        ended = [*filter(None, [self.failure]), *self._windows, *results]
        return replace(
            results[0],
            status=next((r.status for r in ended if r.status != "optimal"), "optimal"),
            message=self._message(),
            objective=math.nan if self.failure else float(each("objective").sum()),
            friction_error_max=float(each("friction_error_max").max()),
            friction_error_rms=float(np.sqrt(share @ each("friction_error_rms") ** 2)),
            linepack_span_t=span_of(self._packed, np.ones(1)),
            linepack_swing_t=float(each("linepack_swing_t").sum()),
            flow_reversals=int(each("flow_reversals").sum()),
            inertia_share=float(share @ each("inertia_share")),
            shaft_power_mw=float(share @ each("shaft_power_mw")),
            lift_power_mw=float(share @ each("lift_power_mw")),
            power_shed_mwh=shed[0],
            gas_shed_t=shed[1],
            iterations=sum(window.iterations for window in self._windows),
            replays=sum(window.replays for window in self._windows),
            rays=max(window.rays for window in self._windows),
            admixture=float(each("admixture").max()),
            ray_gap=float(each("ray_gap").max()),
            seconds=seconds,
            timings={key: sum(r.timings[key] for r in results) for key in results[0].timings},
            state=results[-1].state,
        )
