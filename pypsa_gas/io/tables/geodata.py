"""Lines and points from GeoJSON, a GeoPackage or a GeoDataFrame, as a plain table."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import geopandas
import pandas as pd
import shapely

from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.limits import read_bytes
from pypsa_gas.files.text import ENCODING_REMEDY, decode, normalise_name

SUFFIXES = (".geojson", ".json", ".gpkg")


def read_layer(
    path: Path, layer: Any, what: str, max_size: float, encoding: str | None
) -> geopandas.GeoDataFrame:
    """Return the layer of a GeoJSON file or a GeoPackage that is asked for, or that fits `what`."""
    raw = read_bytes(path, max_size)
    document = {} if raw.startswith(b"SQLite format 3") else _parse_geojson(raw, path, encoding)
    source = json.dumps(document).encode() if document else path
    try:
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
        features = geopandas.read_file(source, layer=layer)
        # The library skips what it does not take for a feature.
        listing = document.get("features", features)
        if len(listing) != len(features):
            raise GasError(
                f"{path} lists {len(listing)} features, of which {len(features)} are "
                "valid. Give each the type 'Feature'."
            )
        return features
    except GasError:
        raise
    except Exception as error:  # geopandas passes on whatever GDAL raises.
        raise GasError(
            f"{path} cannot be read: {error}. Save it again as GeoJSON or a GeoPackage."
        ) from None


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
    """Return the points of nodes as `x` and `y`, or lines as text, in longitude and latitude."""
    if features.crs is not None and features.crs.to_epsg() != 4326:
        features = features.to_crs(4326)
    shapes = features.geometry
    fitting = (
        shapes.geom_type.isin(["Point"] if what == "nodes" else ["LineString", "MultiLineString"])
        | shapes.isna()
    )
    if not fitting.all():
        others = listed(shapes.geom_type[~fitting].unique())
        notes.append(f"Left out of the {what}: {(~fitting).sum()} features of the type {others}.")
    table, shapes = pd.DataFrame(features.drop(columns=shapes.name))[fitting], shapes[fitting]
    table = table.dropna(axis=1, how="all")
    if what == "nodes":
        return table.assign(x=shapes.x, y=shapes.y)
    return table.assign(geometry=shapely.to_wkt(shapes.to_numpy(), -1, output_dimension=2))
