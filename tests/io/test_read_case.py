import codecs
import shutil

import numpy as np
import pandas as pd
import pytest

from pypsa_gas import GasError, read_case

TIMES = [f"00:{minute:02}" for minute in range(0, 60, 5)]
FILES = {
    "gas/gas_nodes": "Node_No,Pmax_MPa,Pmin_MPa,Pslack_MPa,Node_Type\n"
    "3,7,3.5,NaN,0\n1,7,3.5,5.5,1\n2,8,3.5,NaN,0",
    "gas/gas_pipes": "Pipe_No,From_Node,To_Node,friction,Diameter_m,Length_m\n1,2,3,0.01,0.6,42000",
    "gas/gas_compressors": "Compressor_No,From_Node,To_Node,fuel_gas_node,fuel_gas_consumption,"
    "CR_Max,CR_Min\n1,1,2,1,0.01,1.5,1",
    "gas/gas_supply": "Supply_No,Node,Smax_kg_s,Smin_kg_s,C1_per_kgh,C2_per_kgh2\n1,1,90,9,100,0",
    "gas/gas_load": "Load_No,Node,Load_kg_s,Profile\n1,3,20,Homes",
    "gas/gas_profile": "time,Homes\n" + "\n".join(f"{t},{i / 10}" for i, t in enumerate(TIMES)),
    "power/buses_EL": "Bus_No,Slack\n1,1\n2,0",
    "power/lines": "Line_num,Start,Stop,X_pu,Capacity_MW\n1,1,2,0.1,500",
    "power/dispatchablegenerators": "Gen_num,EL_node,Pmin_MW,Pmax_MW,Type,NG_node,"
    "Conversion_kg_sMW,C1_per_MWh,C2_per_MWh2\n1,1,0,300,NGFPP,3,0.05,NaN,NaN\n"
    "2,2,0,60,non-NGFPP,NaN,NaN,30,0",
    "power/electricity_load": "Load_No,EL_Node,Load_MW,Profile\n1,2,400,Flat",
    "power/electricity_profile": "time,Flat\n" + "\n".join(f"{t},1" for t in TIMES),
}


def write(folder, save=str.encode, name=str, **edits):
    for stem, text in FILES.items():
        old, new = edits.get(stem.split("/")[1], ("", ""))
        assert old in text
        path = folder / name(f"{stem}.csv")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(save(text.replace(old, new, 1)))
    return folder


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read_case(write(tmp_path_factory.mktemp("clean")), "30min")


def test_units_order_and_averages(clean):
    assert list(clean.gas.nodes.index) == ["gas 1", "gas 2", "gas 3"]
    assert list(clean.gas.nodes.pressure_max) == [70, 80, 70]
    assert clean.gas.nodes.pressure_set.dropna().to_dict() == {"gas 1": 55}
    assert clean.gas.pipes.length.item() == 42
    assert (clean.snapshot_weightings == 0.5).all(axis=None)
    assert list(clean.loads_t.p_set["gas load 1"]) == pytest.approx([250, 850])


def test_cost_is_that_of_the_files_units(clean):
    n = clean.copy()
    n.optimize()
    gas = (20 * 0.55 + 300 * 0.05) * 1.01
    assert n.objective == pytest.approx(gas * 100 + 60 * 30 + 40 * 1000)


def test_a_step_need_not_be_whole_rows(tmp_path):
    demand = read_case(write(tmp_path), "450s").loads_t.p_set["gas load 1"]
    assert demand.iloc[0] == pytest.approx(1000 * 0.1 / 3)
    assert demand.mean() == pytest.approx(550)


def german(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: german(text).replace("42000", "42.000").encode("cp1252"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: f"Übersicht, März;;\n\n{german(text)}\n;;;\n".encode("cp1252"),
        lambda text: codecs.BOM_UTF8 + text.upper().replace(",", " , ").encode(),
        lambda text: text.replace("NaN", "").replace("42000", '"42,000"').encode(),
        lambda text: f"{text}\r\n\x1a".encode(),
    ],
    ids=["decimal commas", "utf-16", "title", "capitals", "blanks", "ctrl-z"],
)
def test_spreadsheet_files_read_the_same(tmp_path, clean, save):
    n = read_case(write(tmp_path, save, str.upper), "30min")
    for table in ("buses", "links", "generators", "lines"):
        pd.testing.assert_frame_equal(getattr(n, table), getattr(clean, table))
    pd.testing.assert_frame_equal(n.loads_t.p_set, clean.loads_t.p_set)


@pytest.mark.parametrize(
    ("stem", "old", "new", "message"),
    [
        ("gas_load", "Homes", "Hones", "line 2: Profile is 'Hones'.*Did you mean 'Homes'"),
        ("gas_load", "1,3,20", "1,3,", "Load_kg_s is empty"),
        ("gas_load", "1,3,20", '1,3,"1,200"', "decimal or a thousands"),
        ("gas_nodes", "2,8", "3,8", "line 4: Node_No is '3'. An earlier row"),
        ("gas_nodes", "2,8", "2,8e6", "Give MPa"),
        ("gas_nodes", "5.5", "NaN", "line 3: Pslack_MPa"),
        ("gas_nodes", "5.5", "9", "'gas 1'.*pressure_set is 90"),
        ("gas_pipes", "1,2,3", "1,2,9", "To_Node is '9'. gas_nodes.csv has no such"),
        ("gas_pipes", "0.6", "0,6", "7 cells under 6"),
        ("gas_pipes", "42000", "0", "Length_m is '0'"),
        ("gas_pipes", "Length_m", "Length_km", "no column 'Length_m'"),
        ("gas_supply", "90,9", "9,90", "at or below Smax_kg_s"),
        ("gas_profile", "00:10,0.2\n", "", "line 4: time is '00:15'"),
        ("electricity_profile", "\n00:55,1", "", "same length"),
        ("dispatchablegenerators", "non-NGFPP", "coal", "Type is 'coal'"),
        ("dispatchablegenerators", "NGFPP,3", "NGFPP,0", "NG_node is '0'"),
    ],
)
def test_bad_files_are_named(tmp_path, stem, old, new, message):
    with pytest.raises(GasError, match=f"{stem}.csv.*{message}"):
        read_case(write(tmp_path, **{stem: (old, new)}), "5min")


@pytest.mark.parametrize("step", ["15", 15, "soon", "-5min", "0h", "25min", "2h", "", None])
def test_bad_steps(tmp_path, step):
    with pytest.raises(GasError, match="step is"):
        read_case(write(tmp_path), step)


def test_missing_folder_and_file(tmp_path):
    with pytest.raises(GasError, match="cannot be read as a folder"):
        read_case(tmp_path / "absent")
    (write(tmp_path) / "gas/gas_supply.csv").unlink()
    with pytest.raises(GasError, match="has no gas_supply.csv"):
        read_case(tmp_path)


@pytest.mark.parametrize(
    ("case", "hours", "nodes", "pipes"),
    [("gas_line", 5, 3, 2), ("case_a", 24, 4, 3), ("case_b", 24, 39, 37)],
)
def test_published_cases(data, caplog, case, hours, nodes, pipes):
    n = read_case(data / "cases" / case)
    n.consistency_check()
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    assert (len(n.snapshots), len(n.gas.nodes), len(n.gas.pipes)) == (hours * 4, nodes, pipes)
    folder = next((data / "cases" / case).rglob("gas_load.csv")).parent
    loads, profiles = (pd.read_csv(folder / f"gas_{name}.csv") for name in ("load", "profile"))
    expected = profiles[loads.Profile].to_numpy() @ loads.Load_kg_s.to_numpy()
    read = n.loads_t.p_set.filter(like="gas load").sum(axis=1) / 50
    np.testing.assert_allclose(read, expected.reshape(-1, 3).mean(axis=1))


def notes(n):
    return " ".join(n.meta["pypsa_gas"]["case"]["notes"])


def with_times(folder, times, column="time", seconds=3600):
    """A gas case whose load in kg/s is 20 times the position of its row."""
    write(folder)
    shutil.rmtree(folder / "power")
    (folder / "gas/gas_params.csv").write_text(f"dt_gasload_s\n{seconds}")
    rows = "".join(f"{time},{row}\n" for row, time in enumerate(times))
    (folder / "gas/gas_profile.csv").write_text(f"{column},Homes\n{rows}")
    return folder


HOURS = pd.date_range("2030-02-01", periods=48, freq="h")


@pytest.mark.parametrize(
    "times",
    [
        HOURS.strftime("%H:%M"),
        HOURS.strftime("%I:%M"),
        HOURS.strftime("%I:%M:%S %p"),
        HOURS.strftime("%d.%m.%Y %H:%M").str.removesuffix(" 00:00"),
        HOURS.strftime("%m/%d/%Y %H:%M"),
        pd.date_range("2030-03-30", periods=48, freq="h", tz="Europe/Berlin"),
        HOURS.hour,
        np.round(np.arange(48) / 24, 3),
        [f"t{k}" for k in range(48)],
    ],
    ids=lambda times: str(times[13]),
)
def test_rows_are_read_only_in_the_order_of_their_times(tmp_path, times):
    times = list(times)
    demand = read_case(with_times(tmp_path, times), "1h").loads_t.p_set.iloc[:, 0]
    assert list(demand) == pytest.approx(1000 * np.arange(48))
    times[3], times[4] = times[4], times[3]
    with pytest.raises(GasError, match="gas_profile.csv, line 5: time is .*in order"):
        read_case(with_times(tmp_path, times), "1h")


@pytest.mark.parametrize(
    ("times", "column"),
    [
        ([*HOURS[24:], *HOURS[:24]], "time"),
        (HOURS[::2].strftime("%H:%M"), "Uhrzeit"),
        ([0, 2, 4, 6], "time_h"),
        (["0:00", "#REF!", "2:00"], "time"),
    ],
    ids=["days swapped", "two hours", "hours as numbers", "error"],
)
def test_uneven_times_are_refused(tmp_path, times, column):
    with pytest.raises(GasError, match=f"{column} is .* 3600 s apart"):
        read_case(with_times(tmp_path, times, column), "1h")


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#NV", "#DIV/0!", "#¡VALOR!", "#####"])
def test_an_error_cell_is_no_comment(tmp_path, error):
    with pytest.raises(GasError, match="gas_load.csv, line 3: Load_No is '#"):
        read_case(write(tmp_path, gas_load=("Homes", f"Homes\n{error},3,5,Homes")))


def test_data_above_the_header_is_refused(tmp_path):
    with pytest.raises(GasError, match="gas_load.csv, line 1: .* above the header"):
        read_case(write(tmp_path, gas_load=("Load_No", "2,3,5,Homes\nLoad_No")))


def test_what_is_left_out_is_said(tmp_path, caplog):
    write(tmp_path, gas_load=("Homes", "Homes\n# Planned, not built\n####\n#2,3,5,Homes"))
    (tmp_path / "power").rename(tmp_path / "electricity")
    (tmp_path / "gas/gas_compressors.csv").rename(tmp_path / "gas/gas_compressor.csv")
    (tmp_path / "gas/gas_params.csv").write_text("T_gasload_h\n0.5")
    n = read_case(tmp_path)
    assert list(n.loads.index) == ["gas load 1"]
    for words in ("line 5 of gas_load", "electricity/lines.csv", "gas_compressor.csv", "last 6 of"):
        assert words in notes(n) and words in caplog.text


def test_profiles_that_begin_at_different_times_are_named(tmp_path):
    path = write(tmp_path) / "power/electricity_profile.csv"
    path.write_text(path.read_text().replace("00:", "06:"))
    assert "begins at 06:00, but gas_profile.csv at 00:00" in notes(read_case(tmp_path))


def test_large_files_are_refused_unless_allowed(tmp_path):
    write(tmp_path)
    with pytest.raises(GasError, match="gas_nodes.csv holds .* raise max_size"):
        read_case(tmp_path, max_size=1e-5)
    with pytest.raises(GasError, match="max_size is '1 GB'"):
        read_case(tmp_path, max_size="1 GB")
    (tmp_path / "gas/gas_load.csv").write_text("Load_No" + ",x" * 4000 + "\n1" * 4000)
    with pytest.raises(GasError, match="gas_load.csv holds about 16,004,000 cells"):
        read_case(tmp_path)
