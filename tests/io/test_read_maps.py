"""Tables whose rows are lines and points on a map."""

import json
import tracemalloc

import geopandas
import numpy as np
import pandas as pd
import pytest
from shapely import LineString, Point
from test_read_tables import WALL, notes

from pypsa_gas import read_tables

SIZES = {"diameter": 0.5} | WALL


def of_lines(*lines, snap=1.0, **columns):
    return read_tables(pd.DataFrame({"geometry": lines} | columns), snap=snap, **SIZES)


@pytest.mark.parametrize("form", ["frame", ".geojson", ".gpkg", "columns", "lists"])
def test_lines_on_a_map_give_nodes_and_lengths(tmp_path, form):
    lines = [LineString([(8, 50), (8, 50.5), (8, 51)]), LineString([(8.00005, 51), (8, 52)])]
    source = geopandas.GeoDataFrame({"diameter_mm": [500, 300]}, geometry=lines, crs=4326).to_crs(
        25832
    )
    if form == "columns":
        ends = {"from_lon": [8, 8.00005], "from_lat": [50, 51], "to_lon": 8, "to_lat": [51, 52]}
        source = pd.DataFrame(ends).assign(diameter=[0.5, 0.3])
    elif form == "lists":
        points = [str(list(line.coords)) for line in lines]
        source = pd.DataFrame({"geometry": points, "diameter": [0.5, 0.3]})
    elif form != "frame":
        source.to_file(source := tmp_path / f"grid{form}")
    n = read_tables(source, **WALL, snap=5)
    # A degree of the meridian there, on WGS 84.
    assert n.gas.pipes.length.tolist() == pytest.approx([111.239, 111.258], abs=2e-3)
    assert n.gas.nodes.y.tolist() == pytest.approx([50, 51, 52])
    apart = read_tables(source, **WALL)
    assert len(apart.gas.nodes) == 4 and "but not joined" in notes(apart)
    nodes = pd.DataFrame({"name": list("abc"), "x": 8, "y": [50, 51, 52]})
    assert read_tables(nodes, source, **WALL, snap=5).gas.pipes.bus1.tolist() == ["b", "c"]


@pytest.mark.parametrize(
    "parts",
    [
        "(10 50, 9 50), (9 50, 8 50)",
        "(9 50, 8 50), (10 50, 9.000001 50)",
        "(10 50, 8.5 50), (8 50, 8.500001 50)",
    ],
)
def test_a_line_in_parts_is_one_pipe_in_the_way_that_most_of_it_is_drawn(parts):
    n = of_lines(f"MULTILINESTRING ({parts})", length=150, height_difference=300)
    pipe, nodes = n.gas.pipes.iloc[0], n.gas.nodes
    assert (len(n.gas.pipes), pipe.length) == (1, 150)
    assert nodes.loc[[pipe.bus0, pipe.bus1], ["x", "height"]].to_numpy().tolist() == [
        [10, 0],
        [8, 300],
    ]


def test_parts_with_a_gap_share_the_totals_and_are_built_together():
    pipes = pd.DataFrame(
        {"name": ["loop"], "geometry": "MULTILINESTRING ((8 0, 9 0), (10 0, 13 0))"}
    )
    n = read_tables(pipes, length=200, candidate=True, build_cost={"loop": 100}, **SIZES)
    found = n.gas.pipes[["length", "build_cost"]].to_numpy().ravel()
    assert found == pytest.approx([50, 25, 150, 75]) and set(n.gas.pipes.build_group) == {"loop"}


def test_lines_that_meet_in_a_t_are_joined():
    main = "LINESTRING Z (8 50 0, 8 51 100, 8 52 400)"
    spurs = "LINESTRING Z (8.000005 51.5 250, 9 51.5 0)", "LINESTRING Z (7 51 0, 8 51 100)"
    n = of_lines(main, *spurs, name=["main", "east", "west"], length=[240, 70, 70])
    pipes = n.gas.pipes
    assert list(pipes.index) == ["main", "main (2)", "main (3)", "east", "west"]
    assert pipes.length.tolist() == pytest.approx([120, 60, 60, 70, 70], rel=1e-3)
    assert (pipes.bus0["east"], pipes.bus1["west"]) == (pipes.bus1["main (2)"], pipes.bus1["main"])
    assert n.gas.nodes.height[pipes.bus1[:3]].tolist() == pytest.approx([100, 250, 400], abs=1)
    assert "not connected" not in notes(n)


def test_lines_that_cross_or_share_a_trench_are_not_joined():
    halves = "LINESTRING (8 50, 8 51)", "LINESTRING (8 51, 8 52)"
    n = of_lines("LINESTRING (8 50, 8 52)", *halves, "LINESTRING (7 50.5, 9 50.5)")
    assert (len(n.gas.pipes), len(n.gas.nodes)) == (4, 5)


@pytest.mark.parametrize("seed", range(5))
def test_branches_keep_the_length_of_a_random_tree(seed):
    random = np.random.default_rng(seed)
    lines = [LineString([(4e5, 5.5e6), (4.5e5, 5.52e6)])]
    for _ in range(12):
        start = lines[random.integers(len(lines))].interpolate(random.uniform(0.1, 0.9), True)
        lines.append(LineString([start, Point(start.coords[0] + random.normal(0, 2e4, 2))]))
    km = [line.length / 1000 for line in lines]
    n = of_lines(*(line.wkt for line in lines), **{"length [km]": km})
    assert (len(n.gas.pipes), len(n.gas.nodes)) == (25, 26) and "not connected" not in notes(n)
    pipes, at = n.gas.pipes, n.gas.nodes[["x", "y"]]
    straight = np.linalg.norm(at.loc[pipes.bus0].to_numpy() - at.loc[pipes.bus1].to_numpy(), axis=1)
    assert pipes.length.to_numpy() == pytest.approx(straight / 1000)


@pytest.mark.parametrize("ids", [[7, 3], ["valley", "pass"]])
def test_features_bring_their_ids_and_heights(tmp_path, ids):
    points = [{"type": "Point", "coordinates": at} for at in ([8, 47, 200], [8.5, 47, 1400])]
    features = [
        {"type": "Feature", "id": key, "properties": {}, "geometry": point}
        for key, point in zip(ids, points, strict=True)
    ]
    path = tmp_path / "nodes.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    n = read_tables(path, pd.DataFrame({"from": ids[:1], "to": ids[1], "length": 40}), **SIZES)
    assert n.gas.nodes.height.to_dict() == {str(ids[0]): 200, str(ids[1]): 1400}


def test_a_geopackage_in_feet_gives_its_nodes_too(tmp_path):
    points, path = [Point(6.4e6, 1.8e6, 0), Point(6.5e6, 1.8e6, 1000)], tmp_path / "grid.gpkg"
    geopandas.GeoDataFrame({"name": ["a", "b"]}, geometry=points, crs=2229).to_file(
        path, layer="nodes"
    )
    pipes = geopandas.GeoDataFrame(
        {"from": [2], "to": 1}, geometry=[LineString(points[::-1])], crs=2229
    )
    pipes.to_file(path, layer="pipes")
    n = read_tables(path, **SIZES)
    assert n.gas.nodes.height.to_dict() == pytest.approx({"a": 0, "b": 304.8}, abs=0.01)
    assert n.gas.pipes.bus0.item() == "b" and n.gas.pipes.length.item() == pytest.approx(
        30.48, 1e-3
    )


@pytest.mark.slow
def test_memory_grows_in_proportion_with_the_table():
    def peak(count):
        x, y = 4400 + np.arange(count) % 70 * 0.3, 5500 + np.arange(count) // 70 * 0.3
        table = pd.DataFrame({"x0": x, "y0": y, "x1": x + 0.3, "y1": y, "length": 0.3})
        tracemalloc.start()
        read_tables(table, snap=0.001, **SIZES)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    _, small, large = map(peak, (2, 1000, 5000))
    assert large < 5.5 * small < 100e6
