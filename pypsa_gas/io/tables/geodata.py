"""Lines and points from GeoJSON, a GeoPackage or a GeoDataFrame, as a plain table."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas
import pandas as pd
import shapely

from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.limits import read_bytes
from pypsa_gas.files.text import ENCODING_REMEDY, decode, normalise_name
from pypsa_gas.io.tables.headers import HEIGHT_ALIASES

SUFFIXES = (".geojson", ".json", ".gpkg")
_HEIGHTS = ("height", *HEIGHT_ALIASES)
_SQLITE = b"SQLite format 3"


def layer_names(path: Path, max_size: float) -> list[str]:
    """Return the layers of a GeoPackage, or none if it is no such file."""
    if not read_bytes(path, max_size).startswith(_SQLITE):
        return []
    with _reading(path):
        return list(geopandas.list_layers(path).name)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except GasError:
        raise
    except Exception as error:  # geopandas passes on whatever GDAL raises.
        raise GasError(
            f"{path} cannot be read: {error}. Save it again as GeoJSON or a GeoPackage."
        ) from None


def read_layer(
    path: Path, layer: Any, what: str, max_size: float, encoding: str | None
) -> geopandas.GeoDataFrame:
    """Return the layer of a GeoJSON file or a GeoPackage that is asked for, or that fits `what`."""
    raw = read_bytes(path, max_size)
    document = {} if raw.startswith(_SQLITE) else _parse_geojson(raw, path, encoding)
    source = json.dumps(document).encode() if document else path
    with _reading(path):
        layers = geopandas.list_layers(source)
        if layer is None and len(layers) > 1:
            shape = "Point" if what == "nodes" else "LineString"
            named = layers.name[layers.name.map(normalise_name).isin([what, what[:-1]])]
            fitting = (
                named
                if len(named)
                else layers.name[layers.geometry_type.str.contains(shape, na=False)]
            )
            layer = fitting.item() if len(fitting) == 1 else what
        if layer is not None and layer not in list(layers.name):
            raise GasError(
                f"{path} has no one layer for {layer!r}, but {listed(layers.name, 12)}. Choose one "
                f"with {what}=(path, layer)."
            )
        features = geopandas.read_file(source, layer=layer, fid_as_index=True)
        # The library skips what it does not take for a feature.
        listing = document.get("features", features)
        if len(listing) != len(features):
            raise GasError(
                f"{path} lists {len(listing)} features, of which {len(features)} are "
                "valid. Give each the type 'Feature'."
            )
        # GDAL keeps a feature's id only if it is text. A GeoPackage has a number for each.
        ids = features.index if what == "nodes" else None
        if document:
            ids = [feature.get("id") for feature in document.get("features", [document])]
        features = features.reset_index(drop=True)
        return features if ids is None or "id" in features else features.assign(id=ids)


def _parse_geojson(raw: bytes, path: Path, encoding: str | None) -> dict[str, Any]:
    """Return a GeoJSON document, and refuse other content, which may lead GDAL to other files."""
    content = raw if encoding is None else decode(raw, str(path), encoding)[0]
    refusal = f"{path} is neither GeoJSON with features nor a GeoPackage"
    try:
        document = json.loads(content)
    except UnicodeError:
        raise GasError(f"{refusal}, or is not Unicode. {ENCODING_REMEDY}") from None
    except (ValueError, RecursionError) as error:
        raise GasError(f"{refusal}: {error}. Save it as one.") from None
    if not isinstance(document, dict) or '"Feature' not in json.dumps(document):
        raise GasError(f"{refusal}. Save it as one.")
    return document


def as_frame(features: geopandas.GeoDataFrame, what: str, notes: list[str]) -> pd.DataFrame:
    """Return the points of nodes as `x`, `y` and `height`, or lines as text, in degrees."""
    shapes = features.geometry
    if shapes.crs is not None:
        # Heights are in the unit of a projected map, which may be feet.
        metres = shapes.crs.axis_info[-1].unit_conversion_factor if shapes.crs.is_projected else 1.0
        shapes = shapes.to_crs(4326)
        shapes = shapes.scale(1.0, 1.0, metres, (0, 0, 0)) if metres != 1 else shapes
    fitting = (
        shapes.geom_type.isin(["Point"] if what == "nodes" else ["LineString", "MultiLineString"])
        | shapes.isna()
    )
    if not fitting.all():
        others = listed(shapes.geom_type[~fitting].unique())
        notes.append(f"Left out of the {what}: {(~fitting).sum()} features of the type {others}.")
    table, shapes = (
        pd.DataFrame(features.drop(columns=features.geometry.name))[fitting],
        shapes[fitting],
    )
    table = table.dropna(axis=1, how="all")
    if what == "nodes":
        has_heights = any(normalise_name(str(name)).startswith(_HEIGHTS) for name in table)
        heights = {"height [m]": shapes.z} if shapes.z.fillna(0).any() and not has_heights else {}
        return table.assign(x=shapes.x, y=shapes.y, **heights)
    return table.assign(geometry=shapely.to_wkt(shapes.to_numpy(), -1, output_dimension=3))
