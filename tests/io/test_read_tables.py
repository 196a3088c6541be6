import io
import json
import math

import openpyxl
import pandas as pd
import pypsa
import pytest

from pypsa_gas import GasError, read_tables

NODES = "name,pressure_min [barg],pressure_max (MPa)\nSüd,29,7.5\n007,29,7.5\nNA,19,7\n"
PIPES = (
    "name,bus0,bus1,length [m],Diameter in mm,roughness\n"
    "trunk,Süd,007,42125,500,0.05\nspur,007,NA,1250.5,300,0.125\n"
)
WALL = {"friction": 0.01, "pressure_max": 70}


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


@pytest.mark.parametrize("name", ["Gießen", "Orléans", "Nm³"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-be", "utf-32"])
def test_one_accent_at_the_end_of_a_long_file_is_read(tmp_path, name, encoding):
    rows = "".join(f"a,b{k},1.5,0.5,{'1234.5 ' * 300}\n" for k in range(100))
    text = f"bus0,bus1,length,diameter,remark\n{rows}a,{name},2,0.5,\n"
    (tmp_path / "pipes.csv").write_bytes(text.encode(encoding))
    assert read_tables(tmp_path / "pipes.csv", **WALL).gas.nodes.index[-1] == name


def test_a_named_encoding_replaces_the_detected_one(tmp_path):
    paths = files(tmp_path, save=lambda text: text.replace("Süd", "Łódź").encode("cp1250"))
    with pytest.raises(GasError, match=r"nodes.csv .* may hold '£ódŸ' .* or 'Łódź' \(encoding="):
        read_tables(*paths)
    n = read_tables(*paths, encoding="cp1250")
    assert n.gas.nodes.index[0] == "Łódź" and "encoding" not in notes(n)
    with pytest.raises(GasError, match="nodes.csv is not utf-8 text"):
        read_tables(*paths, encoding="utf-8")
    for unknown in ("polish", 1250, "", "hex"):
        with pytest.raises(GasError, match=f"encoding is {unknown!r}"):
            read_tables(*paths, encoding=unknown)
    paths[0].write_bytes(bytes(range(256)))
    with pytest.raises(GasError, match="nodes.csv is not text"):
        read_tables(*paths)


def test_geojson_is_unicode_unless_its_encoding_is_named(tmp_path):
    line = {"type": "LineString", "coordinates": [[8, 50], [8, 51]]}
    feature = {"type": "Feature", "geometry": line, "properties": {"name": "Süd"}}
    text = json.dumps({"type": "FeatureCollection", "features": [feature]}, ensure_ascii=False)
    path, sizes = tmp_path / "pipes.geojson", {"diameter": 0.5} | WALL
    for saved, named in [("utf-8-sig", None), ("utf-16", None), ("cp1252", "cp1252")]:
        path.write_text(text, saved)
        assert list(read_tables(path, encoding=named, **sizes).gas.pipes.index) == ["Süd"]
    with pytest.raises(GasError, match="not Unicode.* name its encoding"):
        read_tables(path, **sizes)


def test_an_end_at_infinity_is_refused():
    pipes = pd.DataFrame({"x0": [math.inf], "y0": 50, "x1": 8, "y1": 51, "length": 5})
    with pytest.raises(GasError, match="'pipe 1' has neither named ends nor coordinates"):
        read_tables(pipes, diameter=0.5, friction=0.01)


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
    n = read_tables(
        nodes, pipes, compressors=stations, valves=valves, columns=columns, pressure_max=100
    )
    assert "'Owner'" in notes(n) and "pressure_min is 1 bar" in notes(n)
    assert (n.gas.compressors.fuel_fraction.item(), n.gas.valves.drop_max.item()) == (0.005, 30)
    n.gas.set("Fluid", "gas", speed_of_sound=350)
    n.add("Generator", "well", bus="1", p_nom=5000)
    n.add("Load", "town", bus="3", p_set=2000)
    n.gas.simulate()
    squares = 0.01 * 40233.6 / 0.508 * (350 * 40 / (math.pi * 0.254**2)) ** 2 / 1e10
    end = math.sqrt((1.2 * 50.01325) ** 2 - squares)
    assert n.gas.nodes_t.pressure["3"].item() == pytest.approx(end)


def test_defaults_and_stray_rows_are_said(tmp_path):
    n = read_tables(*files(tmp_path, NODES.replace("19,7", ",7") + "spare,7,7\nTotal,77,22"))
    assert "Nothing is connected to 'spare'." in notes(n) and "Total" not in n.gas.nodes.index
    assert "pressure_min is empty for 'NA' in nodes.csv, so it is 1.0 bar" in notes(n)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[m]", "[furlong]", "length in the unknown unit 'furlong'"),
        ("[barg]", "[km]", "pressure_min in the unknown unit 'km'"),
        ("Diameter in mm", "diameter", "diameter is '500'.*state the unit in the header"),
        ("Diameter in mm", "Nennweite", "no column 'diameter'.*columns="),
        ("pressure_max", "presure_max", "Did you mean 'pressure_max'"),
        ("pressure_max", "Pressure max. here", "Did you mean 'pressure_max'"),
        ("roughness", "length_km", "both .* give length"),
        ("spur,007", "spur,7", "line 3: bus0 is '7'. There is no such node"),
        ("NA,19", "007,19", "line 4: name is '007'. So is an earlier row"),
        ("spur", "#REF!", "line 3: name is '#REF!'"),
        ("spur", "#2", "line 3: '#2' may be a name"),
        ("19,7", "19,#N/A", r"line 4: pressure_max \(MPa\) is '#N/A'"),
        ("42125", "", "line 2: length .* is empty"),
        ("42125", "42 bar", "line 2: length .* is '42 bar'. Give a number"),
        ("42125", "--", "line 2: length .* is '--'. Give a number, or length="),
        (",500,", ',"36, 32, 10",', "line 2: .* several values"),
        (",500,", ",24/36,", "line 2: .* several values"),
        (",500,", ",400-500,", "line 2: .* several values"),
        ("19,7", "19,", "gives no pressure_max for 'NA'"),
        ("pressure_max (MPa)", "Design", "no pressure_max for 'Süd'.*It has .*'Design'"),
        ("19,7", "19,100", "line 4: .* That is 1,000 bar.* give the real one"),
        ("42125,500", "42125,0.5", "line 2: .* That is 0.0005 m"),
        ("length [m]", "length", r"line 2: length is '42125'.*'length \[m\]'"),
        ("(MPa)", "[mbar]", "line 2: .* below the atmosphere"),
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


def read(tmp_path, text, **arguments):
    (tmp_path / "pipes.csv").write_text(text, "utf-8")
    return read_tables(
        tmp_path / "pipes.csv", **{"roughness": 0.05, "pressure_max": 70} | arguments
    )


@pytest.mark.parametrize(
    "text",
    [
        "from,to,length,diameter\n,,m,mm\na,b,850,500\n",
        "Table 3\n-,-,[m],(mm)\nfrom,to,length*,diameter¹\na,b,850*,500 (a)\n* Rounded, as built\n",
        "from,to,length,diameter\na,b*,850 m,DN 500\n* A border point\nSource: the operator\n",
        "ends,length_m,Pipe diameter [cm]\na → b,850,50\nTotal,850,\n",
        "from,to,length,diameter\n#,,m,m\na,b,850,0.5\n",
        "Unit,,in m,in mm\nfrom,to,length,diameter\na,b,850,Ø 500\n",
        "from,to,length,DN\na,b,0.85,500\n",
        "node_id,lengthKm,diameter\n\"['a', 'b']\",0.85,500mm\n",
    ],
)
def test_a_published_table_of_pipes_is_enough(tmp_path, text):
    pipe = read(tmp_path, text).gas.pipes.iloc[0]
    assert (pipe.bus0, pipe.bus1) == ("a", "b")
    assert [pipe.length, pipe.diameter, pipe.roughness] == pytest.approx([0.85, 0.5, 0.05])


def test_inches_repeated_names_zero_lengths_and_keywords(tmp_path):
    rows = ["main,a,b,8 5/8,10,", "main,b,c,8⅝,0,900", "main,c,d,NPS 24,5,1000", "ring,d,d,6,1,"]
    text = "\n".join(["name,from,to,diameter [in],length [mi],MAOP (psig)", *rows])
    n = read(tmp_path, text, pressure_max="50 barg", pressure_min={"a": 30})
    assert n.gas.pipes.diameter.to_dict() == pytest.approx({"main": 0.219075, "main (3)": 0.6096})
    assert list(n.gas.short_pipes.index) == ["main (2)"] and "'ring'" in notes(n)
    assert n.gas.nodes.pressure_max.tolist() == pytest.approx(
        [51.01325, 63.066, 63.066, 69.961], 1e-5
    )
    assert n.gas.nodes.pressure_min.tolist() == [30, 1, 1, 1]
    with pytest.raises(GasError, match="Did you mean 'roughness'"):
        read(tmp_path, text, roughnes=1)


def test_a_column_of_kinds_and_units_of_every_family(tmp_path):
    text = (
        "type,from,to,length,diameter,fuel_fraction,power_max [kW],flow_max [Nm³/h],state\n"
        "P,a,b,9,0.5,,,,\nC,b,c,,,0.5%,2500,3600,\nV,c,d,,,,,500 MW,closed\nV,a,d,,,,,,\nR,d,e\n"
    )
    with pytest.raises(GasError, match=r"line 6: type is 'R'.*kinds=\{'R'"):
        read(tmp_path, text)
    n = read(tmp_path, text, kinds={"R": "Regulator"})
    station, gas = n.gas.compressors.iloc[0], n.gas.fluids.iloc[0]
    assert [station.fuel_fraction, station.power_max] == pytest.approx([0.005, 2.5])
    assert station.flow_max == pytest.approx(gas.molar_mass / 22.414, rel=0.01)
    assert n.gas.valves.flow_max.iloc[0] == pytest.approx(500 / gas.heating_value)
    assert n.gas.valves.state.tolist() == ["closed", "open"] and len(n.gas.regulators) == 1


def test_a_mapped_header_keeps_the_unit_in_its_suffix():
    nodes = pd.DataFrame({"name": ["a", "b"], "top_barg": 16.0, "altitude_ft": [0, 1000]})
    pipes = pd.DataFrame({"from": ["a"], "to": "b", "distMeters": 850, "D_in": 300})
    columns = {"top_barg": "pressure_max", "altitude_ft": "height", "distMeters": "length"}
    n = read_tables(nodes, pipes, columns=columns | {"D_in": "diameter [mm]"}, friction=0.01)
    found = [
        *n.gas.pipes.iloc[0][["length", "diameter"]],
        *n.gas.nodes.loc["b", ["height", "pressure_max"]],
    ]
    assert found == pytest.approx([0.85, 0.3, 304.8, 17.01325])


@pytest.mark.parametrize(
    ("header", "km"),
    [
        ("Miles", 16.09344),
        ("Miles of pipe", 16.09344),
        ("length_m_total", 0.01),
        ("meters", 0.01),
        ("Length in service", 10),
        ("Miles marker [km]", 10),
    ],
)
def test_a_mapped_header_keeps_its_unit_wherever_that_stands(tmp_path, header, km):
    n = read(tmp_path, f"from,to,{header},diameter\na,b,10,0.5", columns={header: "length"})
    assert n.gas.pipes.length.item() == pytest.approx(km)


@pytest.mark.parametrize(
    ("cells", "metres", "words"),
    [
        (["8 5/8", "2"], [0.219075, 0.0508], "in inches"),
        (["DN 1.000", "DN 900"], [1.0, 0.9], "nominal sizes"),
    ],
)
def test_the_cells_of_a_diameter_tell_its_unit(tmp_path, cells, metres, words):
    n = read(tmp_path, "from,to,length,diameter\na,b,1.5,{}\nb,c,2,{}".format(*cells))
    assert n.gas.pipes.diameter.tolist() == pytest.approx(metres) and words in notes(n)


@pytest.mark.parametrize(
    ("own", "other"), [("roughness", "friction"), ("friction", "roughness")], ids=str
)
def test_a_keyword_does_not_override_the_friction_that_a_row_gives_otherwise(own, other):
    pipes = pd.DataFrame({"from": "a", "to": ["b", "c"], own: [0.02, None]})
    n = read_tables(pipes, length=5, diameter=0.5, pressure_max=70, **{other: 0.01})
    assert n.gas.pipes[[own, other]].fillna(0).to_numpy().tolist() == [[0.02, 0], [0, 0.01]]


def test_ends_that_differ_only_in_capitals_are_refused(tmp_path):
    with pytest.raises(GasError, match="'b', 'B' differ only in their capitals"):
        read(tmp_path, "from,to,length,diameter\na,b,5,0.5\nB,c,5,0.5")


def test_percentages_and_names_survive_excel(tmp_path):
    book, pipes = openpyxl.Workbook(), frame(PIPES).replace("NA", "=G1+A2")
    for row in (
        ["from", "to", "fuel_fraction [%]", "drive_efficiency"],
        ["a", "Süd", 0.015, None],
        ["b", "a", 0, 0.35],
    ):
        book.active.append(row)
    book.active["C2"].number_format = book.active["D3"].number_format = "0.0%"
    book.save(tmp_path / "stations.xlsx")
    n = read_tables(None, pipes, compressors=tmp_path / "stations.xlsx", pressure_max=70)
    assert n.gas.compressors.fuel_fraction.iloc[0] == pytest.approx(0.015)
    assert n.gas.compressors.drive_efficiency.iloc[1] == pytest.approx(0.35)
    n.export_to_excel(tmp_path / "saved.xlsx")
    assert pypsa.Network(tmp_path / "saved.xlsx").gas.pipes.bus1.spur == "=G1+A2"


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("750,0.3,0.05", "unlikely in km"),
        ("120,0.1,0.05", "so small a diameter"),
        ("9,0.5,1e-5", r"roughness \[m\]"),
    ],
)
def test_an_unlikely_number_is_refused_until_its_unit_is_stated(tmp_path, cells, words):
    text = f"from,to,length,diameter,roughness\na,b,{cells}"
    with pytest.raises(GasError, match=f"line 2: .*{words}"):
        read(tmp_path, text)
    n = read(tmp_path, text, columns={"length": "length [km]", "roughness": "roughness [mm]"})
    found = n.gas.pipes[["length", "diameter", "roughness"]].iloc[0].tolist()
    assert found == list(map(float, cells.split(",")))


@pytest.mark.parametrize(
    ("value", "form", "km"),
    [
        (400, '0 "m"', 0.4),
        (400, r"#,##0.0\ \m;[Red]\-0", 0.4),
        (12_000, '0.0," km"', 12),
        (10, '[>=100]0" mi";0" mi"', 16.09344),
        (40, r'_(* #,##0_);_(* \(#,##0\);_(* "-"??_)', 40),
        (40, "0.00E+00", 40),
    ],
)
def test_a_number_has_the_unit_that_its_format_shows(tmp_path, value, form, km):
    book = openpyxl.Workbook()
    book.active.append(["from", "to", "length", "diameter"])
    book.active.append([1, 2, value, 600])
    book.active["A2"].number_format = '"N"0'
    book.active["C2"].number_format, book.active["D2"].number_format = form, '"DN "0'
    book.save(path := tmp_path / "pipes.xlsx")
    pipe = read_tables(path, **WALL).gas.pipes.iloc[0]
    assert (pipe.bus0, pipe.length, pipe.diameter) == ("1", pytest.approx(km), 0.6)


@pytest.mark.parametrize(
    ("cells", "states"),
    [(["NO", "NC"], ["open", "closed"]), (["no", "yes"], ["closed", "open"]), (["NO", ""], None)],
)
def test_no_is_read_only_where_the_other_valves_tell_what_it_means(tmp_path, cells, states):
    valves = pd.DataFrame({"from": "b", "to": ["c", "d"], "state": cells})
    text = "from,to,length,diameter (DN)\na,b,5,600"
    if states is None:
        with pytest.raises(GasError, match="'NO'. That may mean normally open"):
            read(tmp_path, text, valves=valves)
    else:
        assert read(tmp_path, text, valves=valves).gas.valves.state.tolist() == states


@pytest.mark.parametrize(
    ("header", "ids", "end"),
    [("to", [2, 7], "1"), ("to_id", [2, 1], "2"), ("node1_id", [2, 1], "2"), ("to", [2, 1], "1")],
)
def test_ends_name_the_nodes_or_their_ids(header, ids, end):
    nodes = pd.DataFrame({"id": ids, "name": ["1", "2"]})
    start = {"to": "from", "to_id": "from_id", "node1_id": "node0_id"}[header]
    pipes = pd.DataFrame({start: [2], header: 1, "length": 5, "diameter": 0.5, "MAOP": 55})
    n = read_tables(nodes, pipes, friction=0.01)
    assert n.gas.pipes.bus1.item() == end and (n.gas.nodes.pressure_max == 55).all()


def test_a_column_of_whole_numbers_names_the_same_nodes_with_points(tmp_path):
    n = read(tmp_path, "name,from,to,length,diameter\n1.0,1,2.0,5,0.5\n1.1,2,3.0,5,0.5")
    assert list(n.gas.nodes.index) == ["1", "2", "3"] and list(n.gas.pipes.index) == ["1.0", "1.1"]


def test_nodes_of_one_name_are_told_apart_by_their_ids():
    nodes = pd.DataFrame({"id": [11, 12, 13], "name": ["joint", "joint", ""]})
    pipes = pd.DataFrame({"from": [11, 12], "to": [12, 13], "length": 5, "diameter": 0.5})
    assert read_tables(nodes, pipes, **WALL).gas.pipes.bus1.tolist() == ["joint (12)", "13"]


def test_a_workbook_gives_every_table_that_it_names(data):
    n = read_tables(data / "blendpath" / "network_design.xlsx")
    assert (len(n.gas.nodes), len(n.gas.pipes)) == (13, 9) and "'SUPPLY', 'DEMAND'" in notes(n)
    assert n.gas.nodes.pressure_max.tolist() == pytest.approx([88.01325] * 13)
    stations = n.gas.compressors[["pressure_out_set", "power_max"]].to_numpy()
    assert stations.ravel() == pytest.approx([88.01325, 12.5] * 3)
    assert read_tables(
        (data / "blendpath" / "network_design.xlsx", "PIPES"), pressure_max=88
    ).gas.compressors.empty


def test_heights_follow_from_the_rise_of_each_pipe(tmp_path):
    n = read(
        tmp_path, "from,to,length,diameter,height difference [ft]\na,b,9,0.5,100\nc,b,9,0.5,-50"
    )
    assert n.gas.nodes.height.tolist() == pytest.approx([0, 30.48, 45.72])


def test_scigrid_and_morgen_take_one_call_each(data):
    path = data / "tables" / "scigrid_gas_pipes.csv"
    n, table = read_tables(path, roughness=0.05, pressure_max=70), pd.read_csv(path, index_col="id")
    assert len(n.gas.pipes) == len(table) - 1 and "INET_PL_316" in notes(n)
    assert n.gas.pipes.length.sum() == pytest.approx(table.length_km.sum())
    assert n.gas.nodes.loc["LKD_N_930", ["x", "y"]].tolist() == [9.29094, 54.80609]
    n = read_tables(data / "tables" / "DeWS00.net", pressure_max=70)
    assert (len(n.gas.pipes), len(n.gas.short_pipes)) == (24, 15)
    assert n.gas.pipes.iloc[0][["length", "diameter", "roughness"]].tolist() == pytest.approx(
        [4, 0.89, 0.01]
    )


def test_a_note_names_the_islands():
    pipes = pd.DataFrame({"from": ["a", "b", "x"], "to": ["b", "c", "y"], "length": 10})
    n = read_tables(pipes, diameter=0.5, friction=0.01, pressure_max=70)
    assert any("those of 'x', 'y'" in note for note in n.meta["pypsa_gas"]["tables"]["notes"])
