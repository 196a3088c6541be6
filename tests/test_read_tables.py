import io
import math

import openpyxl
import pandas as pd
import pytest

from pypsa_gas import GasError, read_tables

NODES = "name,pressure_min [barg],pressure_max (MPa)\nSüd,29,7.5\n007,29,7.5\nNA,19,7\n"
PIPES = (
    "name,bus0,bus1,length [m],Diameter in mm,roughness\n"
    "trunk,Süd,007,42125,500,0.05\nspur,007,NA,1250.5,300,0.125\n"
)


def files(folder, nodes=NODES, pipes=PIPES, save=str.encode):
    for name, text in (("nodes", nodes), ("pipes", pipes)):
        (folder / f"{name}.csv").write_bytes(save(text))
    return folder / "nodes.csv", folder / "pipes.csv"


def frame(text):
    names = dict.fromkeys(["name", "bus0", "bus1"], str)
    return pd.read_csv(io.StringIO(text), dtype=names, keep_default_na=False)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in [["Network plan", 2030], [], list(table), *table.to_numpy().tolist()]:
            sheet.append(row)
    book.save(path)
    return path


def notes(n):
    return " ".join(n.meta["pypsa_gas"]["tables"]["notes"])


def assert_is_the_sample(n):
    nodes, pipes = n.gas.nodes, n.gas.pipes
    assert list(nodes.index) == ["Süd", "007", "NA"]
    assert list(nodes.pressure_min) == pytest.approx([30.01325, 30.01325, 20.01325])
    assert list(nodes.pressure_max) == pytest.approx([75, 75, 70])
    assert pipes.bus1.to_dict() == {"trunk": "007", "spur": "NA"}
    sizes = pipes[["length", "diameter", "roughness"]].to_numpy().ravel()
    assert sizes == pytest.approx([42.125, 0.5, 0.05, 1.2505, 0.3, 0.125])


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: f"Plan;;\n\n{text.replace(',', ';').replace('.', ',')};;\n".encode("cp1252"),
        lambda text: (
            text.replace(" in mm", " IN MM")
            .replace(",", "\t")
            .replace("\n", "\r\n")
            .encode("utf-16")
        ),
        lambda text: f"{text}# Checked, in May\n".replace("name", "").encode("utf-8-sig"),
    ],
    ids=["plain", "german", "utf-16", "index"],
)
def test_csv_files(tmp_path, save):
    n = read_tables(*files(tmp_path, save=save))
    assert_is_the_sample(n)
    assert ("Windows-1252" in notes(n)) == (b"S\xfcd" in save(NODES))
    assert "Not read" not in notes(n)


def test_frames_and_our_own_tables():
    n = read_tables(frame(NODES).set_index("name").rename_axis(None), frame(PIPES))
    assert_is_the_sample(n)
    assert_is_the_sample(read_tables(n.gas.nodes, n.gas.pipes))


def test_workbooks(tmp_path):
    # A number in a cell keeps its meaning beside text with a decimal comma.
    pipes = frame(PIPES).assign(roughness=["0,05", 0.125])
    path = workbook(tmp_path / "plan.xlsx", Nodes=frame(NODES), Leitungen=pipes)
    assert_is_the_sample(read_tables(path, (path, "Leitungen")))
    assert_is_the_sample(read_tables(path, path))
    workbook(path, nodes=frame(NODES), built=pipes, planned=pipes)
    with pytest.raises(GasError, match=r"'planned'. Choose one with pipes=\(path, sheet\)"):
        read_tables(path, path)
    with pytest.raises(GasError, match="plan.xlsx: it holds .* raise max_size"):
        read_tables(path, path, max_size=0.01)
    workbook(path, nodes=frame(NODES).assign(height="=2*3"), pipes=pipes)
    with pytest.raises(GasError, match=r"sheet nodes\), line 4: the formula =2\*3 has no saved"):
        read_tables(path, path)
    path.write_text(NODES, "utf-8")
    with pytest.raises(GasError, match="cannot be read as a workbook"):
        read_tables(path, path)


def test_columns_stations_and_a_solve():
    nodes = pd.DataFrame({"Nr": [1, 2, 3], "Druck [bar(g)]": [49, None, None], "Owner": "us"})
    pipes = pd.DataFrame({"from": [2.0], "to": [3.0], "L": 25, "DN": 20, "friction": 0.01})
    stations = pd.DataFrame({"from": [1], "to": 2, "ratio_set": 1.2, "fuel_fraction [%]": 0.5})
    valves = pd.DataFrame({"from": [1], "to": 3, "state": "Closed", "drop_max [barg]": 30})
    columns = {"Nr": "name", "Druck": "pressure_set", "DN": "diameter [in]", "length [mi]": "L"}
    n = read_tables(nodes, pipes, compressors=stations, valves=valves, columns=columns)
    assert "'Owner'" in notes(n) and "pressure_max is 100 bar" in notes(n)
    assert (n.gas.compressors.fuel_fraction.item(), n.gas.valves.drop_max.item()) == (0.005, 30)
    n.add("Generator", "well", bus="1", p_nom=5000)
    n.add("Load", "town", bus="3", p_set=2000)
    n.gas.simulate()
    squares = 0.01 * 40233.6 / 0.508 * (350 * 40 / (math.pi * 0.254**2)) ** 2 / 1e10
    end = math.sqrt((1.2 * 50.01325) ** 2 - squares)
    assert n.gas.nodes_t.pressure["3"].item() == pytest.approx(end)


def test_defaults_and_stray_rows_are_said(tmp_path):
    n = read_tables(*files(tmp_path, NODES.replace("19,7", "19,") + "Total,77,22"))
    assert "Nothing is connected to 'Total'" in notes(n)
    assert "pressure_max is empty for 'NA' in nodes.csv, so it is 100.0 bar" in notes(n)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[m]", "[furlong]", "length in the unknown unit 'furlong'"),
        ("[barg]", "[km]", "pressure_min in the unknown unit 'km'"),
        ("Diameter in mm", "diameter", "diameter is 500.*state the unit in the header"),
        ("Diameter in mm", "DN", "no column 'diameter'.*columns="),
        ("pressure_max", "presure_max", "Did you mean 'pressure_max'"),
        ("pressure_max", "Max. pressure", "Did you mean 'pressure_max'"),
        ("roughness", "length_km", "both .* give length"),
        ("spur,007", "spur,7", "line 3: bus0 is '7'. There is no such node"),
        ("spur", "trunk", "line 3: name is 'trunk'. So is an earlier row"),
        ("spur", "#REF!", "line 3: name is '#REF!'"),
        ("spur", "#2", "line 3: '#2' may be a name"),
        ("19,7", "19,#N/A", r"line 4: pressure_max \(MPa\) is '#N/A'"),
        ("42125", "", "line 2: length .* is empty"),
        ("42125", "42 km", "line 2: length .* is '42 km'"),
        ("name,pressure_min", "Nord,29,7\nname,pressure_min", "line 1: .* above the header"),
    ],
)
def test_bad_tables_are_named(tmp_path, old, new, message):
    with pytest.raises(GasError, match=f"s.csv.*{message}"):
        read_tables(*files(tmp_path, NODES.replace(old, new), PIPES.replace(old, new)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"columns": {"DN": "diameter"}}, "columns names 'DN', but no table"),
        ({"columns": {"DN": "diamter"}}, "Did you mean 'diameter'"),
        ({"columns": {"length": "length [km]"}}, "is in m, but columns says km"),
        ({"columns": ["DN"]}, "columns is"),
        ({"valves": "absent.csv"}, "valves is 'absent.csv', which is no file"),
        ({"valves": [1]}, "valves is a list"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(GasError, match=message):
        read_tables(frame(NODES), frame(PIPES), **arguments)
