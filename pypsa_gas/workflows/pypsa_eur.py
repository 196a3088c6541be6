"""The hook for PyPSA-Eur, which calls the function that has the name of the file it is given."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pypsa_gas.errors import GasError, suggest
from pypsa_gas.features.corridors.conversion import CORRIDOR_KEYWORDS
from pypsa_gas.optimization.hook import OPTIONS, extra_functionality

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger("pypsa_gas")

BLOCK = "pypsa_gas"


def pypsa_eur(n: Network, snapshots: Any = None, snakemake: Any = None) -> None:
    """Give the pipelines of a PyPSA-Eur network the physics of corridors, for this solve.

    Call it from the file that `solving: options: custom_extra_functionality` names. The settings
    come from the block `pypsa_gas:` of the configuration, which may be missing. It takes `enable`,
    the keywords of `pypsa_gas.extra_functionality`, and those of `n.gas.convert_to_corridors`.

    Args:
        n: The network, whose model is built.
        snapshots: Those of the model.
        snakemake: The workflow's object. Without it, the configuration is `n.config`.
    """
    config = getattr(snakemake, "config", None) or getattr(n, "config", None) or {}
    settings = _settings(config.get(BLOCK))
    if not settings.pop("enable", True):
        return
    of_hook = [*_keywords(extra_functionality), *OPTIONS]
    for key in settings.keys() - {*of_hook, *CORRIDOR_KEYWORDS}:
        choices = suggest(key, ["enable", *of_hook, *CORRIDOR_KEYWORDS])
        raise GasError(f"The configuration's block {BLOCK} has no setting {key!r}. {choices}")
    if (nested := settings.pop("corridors", True)) is not False:
        corridors = {"retrofit_share": config.get("sector", {}).get("H2_retrofit_capacity_per_CH4")}
        corridors |= {key: settings[key] for key in CORRIDOR_KEYWORDS if key in settings}
        nested = corridors | _settings(nested)
        if isinstance(path := nested.get("clustered_gas_network"), str):
            nested["clustered_gas_network"] = _with_wildcards(path, snakemake)
    options = {key: settings[key] for key in of_hook if key in settings}
    extra_functionality(corridors=nested, **options)(n, snapshots)
    logger.info("Added the physics of pypsa-gas, with the settings %s.", settings or "by default")


def _keywords(function: Any) -> list[str]:
    """Return the names of a function's parameters, without its `**kwargs`."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind != p.VAR_KEYWORD]


def _settings(block: Any) -> dict[str, Any]:
    """Return a block of the configuration as a dict, without the keys that were left empty."""
    if isinstance(block, bool | None):
        return {"enable": False} if block is False else {}
    if not isinstance(block, Mapping):
        raise GasError(
            f"The configuration's block {BLOCK} has {block!r}. Give true, false or settings, such "
            "as 'pressure_max: 70'."
        )
    return {key: value for key, value in block.items() if value is not None}


def _with_wildcards(path: str, snakemake: Any) -> str:
    """Return `path` with the wildcards of the Snakemake rule filled in."""
    wildcards = dict(getattr(snakemake, "wildcards", {}).items())
    try:
        return path.format(**wildcards)
    except (KeyError, IndexError) as error:
        raise GasError(
            f"clustered_gas_network is {path!r}, and the rule has no wildcard {error}. "
            + suggest("", wildcards)
        ) from None
