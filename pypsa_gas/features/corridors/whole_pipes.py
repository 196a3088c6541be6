"""The rating of a corridor that was added without one.

A corridor that exists is at least one whole pipe, so its rating is the usual one for its diameter
or else its smaller `p_nom`. Once the user sets the rating, or the size is optimised, it stays.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pypsa_gas.components.attributes import GIVEN
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_columns

if TYPE_CHECKING:
    from pypsa import Network

# One of fewer MW says nothing of the pipe behind it.
MIN_SIZE = 1.0
USUAL, LAST_GIVEN = GIVEN + "usual_rating", GIVEN + "rating"


def marked_as_default(static: pd.DataFrame, is_default: pd.Series) -> pd.DataFrame:
    """Return the rows of new corridors, with a note of each rating that the user did not give."""
    return static.assign(**dict.fromkeys([USUAL, LAST_GIVEN], static.rating.where(is_default)))


def default_ratings(n: Network) -> pd.DataFrame:
    """Return the ratings that follow their corridors' `p_nom`, and the new note of each."""
    columns = ["rating", "p_nom", "p_nom_extendable", USUAL, LAST_GIVEN]
    links = frames.first_scenario(n.components["Link"].static).reindex(columns=columns)
    ours = links[links.rating == links[LAST_GIVEN]].astype(float)
    fixed, usual = ours.p_nom_extendable == 0, ours[USUAL]
    rating = usual.mask(fixed & ours.p_nom.between(MIN_SIZE, usual), ours.p_nom)
    return pd.DataFrame({"rating": rating, LAST_GIVEN: rating.where(fixed)})


def follow_sizes(n: Network) -> None:
    """Write those ratings into the network."""
    if len(ratings := default_ratings(n)):
        set_columns(n, "Link", ratings)
