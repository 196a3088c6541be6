"""The modes that a solution calls for: stations pass gas one way only, and have their limits."""

from __future__ import annotations

import networkx as nx
import numpy as np

from pypsa_gas.simulation.layout import Layout
from pypsa_gas.simulation.newton import StepSolution
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, HOLD, LEAST, MOST, SHUT

# Solved settings carry a solver's noise, which must not move a switch. Both are relative.
FLOW_NOISE, PRESSURE_NOISE = 1e-7, 1e-7
# Settings in a loop contradict each other if they differ by more than this share of the pressure.
CONTRADICTION = 1e-5


def flow_noise(schedule: Schedule, step: int, point: StepSolution) -> float:
    flows = (schedule.injection[step], point.flow, point.switch_flow)
    return FLOW_NOISE * max(np.abs(flow).max(initial=1e-3) for flow in flows)


def next_modes(
    schedule: Schedule, step: int, layout: Layout, modes: np.ndarray, point: StepSolution
) -> np.ndarray:
    settings, noise = schedule.settings, flow_noise(schedule, step, point)
    in_service = np.concatenate([arcs.active[step] for arcs in schedule.grid.switches.values()])
    station = (settings.state[step] == ACTIVE) & np.isnan(settings.fixed_flow[step])
    loss, shut = settings.is_loss & in_service, modes == SHUT
    if not (station | loss).any():
        return modes

    inlet, outlet = point.pressure[settings.node0], point.pressure[settings.node1]
    held, least, most = asked = settings.gain[:, step] * inlet + settings.offset[:, step]
    margin, by_outlet = PRESSURE_NOISE * np.abs(outlet), settings.gain[HOLD, step] == 0
    beyond = [by_outlet & (held < least - margin), by_outlet & (held > most + margin)]
    running = np.select(beyond, [LEAST, MOST], HOLD)
    sense = np.where(loss & (modes == MOST), -1, 1) * ((station | loss) & ~shut)
    moves = station & ~shut & (running != modes)

    # While a loop contradicts itself, its flows mean nothing.
    surplus = sense * layout.unused * (outlet - np.choose(np.where(shut, HOLD, modes), asked))
    if (contradicted := np.abs(surplus) > CONTRADICTION * np.abs(outlet)).any():
        outdone = contradicted & (surplus > 0) & ~moves
        if outdone.any() or moves.any():
            return np.select([outdone, moves], [SHUT, running], modes)
        pushing = np.flatnonzero(contradicted)[0]
        return np.where(_overrun(schedule, layout, point, sense, pushing), SHUT, modes)

    # A zone that only its anchor keeps in balance would empty or fill up.
    drift, intake = np.zeros(layout.zone.max() + 1), point.intake[layout.anchors]
    drift[layout.zone[layout.anchors]] = -np.sign(intake) * (np.abs(intake) > 10 * noise)
    pull = drift[layout.zone[settings.node0]] - drift[layout.zone[settings.node1]]
    target = np.where(loss, least, np.choose(running, asked))
    opens = shut & (pull >= 0) & ((outlet < target - margin) | (pull > 0))
    opens_back = shut & (pull <= 0) & ((outlet > most + margin) | (pull < 0))
    return np.select(
        [
            sense * point.switch_flow < -noise,
            moves | (station & opens),
            loss & opens,
            loss & opens_back,
        ],
        [SHUT, running, LEAST, MOST],
        modes,
    )


def _overrun(
    schedule: Schedule, layout: Layout, point: StepSolution, sense: np.ndarray, pushing: int
) -> np.ndarray:
    """Mark the switch, if any, that shuts first as `pushing` drives more gas around its loop."""
    forest = nx.Graph()
    for tie in np.flatnonzero(layout.leading):
        forest.add_edge(layout.tail[tie], layout.head[tie], tie=tie)
    tail = layout.tail[pushing] if layout.tied[pushing] else schedule.settings.node0[pushing]
    path = nx.shortest_path(forest, layout.head[pushing], tail)[:: sense[pushing]]
    flow = np.full(len(sense), np.inf)
    for here, there in nx.utils.pairwise(path):
        tie = forest[here][there]["tie"]
        if tie < len(sense) and sense[tie] * (1 if layout.tail[tie] == here else -1) < 0:
            flow[tie] = sense[tie] * point.switch_flow[tie]
    return np.isfinite(flow) & (np.arange(len(flow)) == flow.argmin())
