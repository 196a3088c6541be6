"""What each solver calls its limits."""

from __future__ import annotations

from typing import NamedTuple


class LimitNames(NamedTuple):
    seconds: str = ""
    gap: str = ""  # the relative one, of branch and bound
    nodes: str = ""


LIMIT_NAMES = {
    "highs": LimitNames("time_limit", "mip_rel_gap", "mip_max_nodes"),
    "clarabel": LimitNames("time_limit"),
    "pounce": LimitNames("max_wall_time"),
    "ipopt": LimitNames("max_wall_time"),
    "gurobi": LimitNames("TimeLimit", "MIPGap", "NodeLimit"),
    "scip": LimitNames("limits/time", "limits/gap", "limits/nodes"),
    "cplex": LimitNames("timelimit", "mip.tolerances.mipgap", "mip.limits.nodes"),
    "xpress": LimitNames("timelimit", "miprelstop", "maxnode"),
    "copt": LimitNames("TimeLimit", "RelGap", "NodeLimit"),
    "cbc": LimitNames("seconds", "ratioGap", "maxNodes"),
    "mosek": LimitNames(
        "MSK_DPAR_OPTIMIZER_MAX_TIME", "MSK_DPAR_MIO_TOL_REL_GAP", "MSK_IPAR_MIO_MAX_NUM_BRANCHES"
    ),
}
