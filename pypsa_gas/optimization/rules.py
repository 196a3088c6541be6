"""The rules that a network was solved with, which every study of it must keep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pypsa_gas.components.stored.record import last_solve
from pypsa_gas.errors import GasError, listed
from pypsa_gas.model.builder import PREFIX
from pypsa_gas.optimization.options import Options
from pypsa_gas.patches import keep_function, kept_function

if TYPE_CHECKING:
    from pypsa import Network

# The options of PyPSA that change what a schedule may do.
OF_PYPSA = ("transmission_losses", "linearized_unit_commitment")
# How PyPSA's own constraints begin, beside those that are named after a component.
_PYPSAS_OWN = ("Kirchhoff", "CVaR")


def remembered_rules(n: Network, options: Options, through_hook: bool = False) -> dict[str, Any]:
    """Keep the user's function with the network, and return what its files can say of the rules.

    In a solve of PyPSA's, the function is out of sight, and only its constraints tell of it.
    """
    keep_function(n, function := options.extra_functionality)
    own = [] if function is None else [getattr(function, "__name__", type(function).__name__)]
    if through_hook:
        known = (PREFIX, *_PYPSAS_OWN, *(f"{name}-" for name in n.all_components))
        own = [name for name in n.model.constraints if not name.startswith(known)]
    given = {name: value for name in OF_PYPSA if (value := options.of_pypsa.get(name))}
    return {"own": own, "options": given | {"keep_linepack": options.keep_linepack}}


def with_rules(n: Network, study: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return `options`, completed with the last solve's rules. Ask for those that are lost."""
    rules = last_solve(n).get("rules", {})
    options = rules.get("options", {}) | options
    if "extra_functionality" in options or not rules.get("own"):
        return options
    if (function := kept_function(n)) is None:
        raise GasError(
            f"The network was solved with rules of your own ({listed(rules['own'])}), which it no "
            f"longer holds. Give them to {study} as extra_functionality, or give "
            "extra_functionality=None to leave them out."
        )
    return options | {"extra_functionality": function}
