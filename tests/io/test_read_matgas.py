import math
import re

import pytest

from pypsa_gas import GasError, read_matgas

VALLEY = """% Two wells feed a town; the far one is cheaper.
function mgc = valley
mgc.units = 'si';  mgc.temperature = 280;
mgc.sound_speed = 340
mgc.is_per_unit = 0;

%% junction data
% id p_min (Pa) p_max [Pa] p_nominal junction_type status pipeline_name edi_id lat lon
mgc.junction = [
7  3e6 7e6 5e6 1 1 'Süd; 100% [a]' '7' 48.5 9.25
2  3e6 8e6 3e6 0 1 'it''s'         '2' 48.6 9.5   % after the station
30 2e6 7e6 3e6 0 1 'main'          '3' 48.7 9.75
];
mgc.pipe = [ 1, 2, 30, 0.5, 40000, 0.012, 1e5, 6.5e6, 1; ];
mgc.compressor = [
4 7 2 1.2 1.2 1e12 -500 500 0 9e6 0 9e6 1 ...
  10 1
];
mgc.receipt = [
1 7  0 45 0 1 1 0.25
2 30 0 99 0 1 1 0.5
];
mgc.delivery = [
1 30 0 99 60 0 1
2 30 0 99 60 0 0
];
end
"""


def saved(folder, *changes, text=VALLEY, encoding="utf-8"):
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "valley.m").write_text(text, encoding)
    return folder / "valley.m"


def notes(n):
    return " ".join(n.meta["pypsa_gas"]["matgas"]["notes"])


def test_a_file_solves_to_the_pressure_and_cost_of_its_own_equations(tmp_path):
    n = read_matgas(saved(tmp_path, "\n", "\r\n", encoding="utf-16"))
    assert list(n.gas.nodes.index) == ["junction 7", "junction 2", "junction 30"]
    assert list(n.gas.nodes.pressure_max) == pytest.approx([70, 65, 65])
    assert (n.name, n.gas.nodes.x.iloc[0], n.gas.nodes.y.iloc[0]) == ("valley", 9.25, 48.5)
    result = n.gas.optimize(model="steady")
    assert result.objective == pytest.approx(3600 * (45 * 0.25 + 15 * 0.5))
    squares = 0.012 * 40_000 * 340**2 / 0.5 * (45 / (math.pi * 0.5**2 / 4)) ** 2
    end = math.sqrt(6e6**2 - squares) / 1e5
    assert n.gas.nodes_t.pressure.iloc[0].tolist() == pytest.approx([50, 60, end])


def line(units, pressure, diameter, length, flow):
    return f"""{units}
    mgc.junction = [1 0 {pressure} 0 0 1; 2 0 {pressure} 0 0 1];
    mgc.pipe = [1 1 2 {diameter} {length} 0.01 0 {pressure} 1];
    mgc.delivery = [1 2 0 0 {flow} 0 1];"""


PER_UNIT = "mgc.units='si'; mgc.is_per_unit=1; mgc.base_pressure=4e6; mgc.base_length=5e3;"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (line(f"{PER_UNIT} mgc.base_flow=80;", 1.5, 0.6, 4, 0.25), [60, 0.6, 20, 20]),
        (line(f"{PER_UNIT} mgc.sound_speed=400;", 1.5, 0.6, 4, 0.001), [60, 0.6, 20, 10]),
        # 100 million cubic feet a day are 32.774 m³/s, here at 0.7335 kg/m³.
        (line("mgc.units='usc';", 1000, 24, 10, 100), [68.948, 0.6096, 16.093, 24.040]),
    ],
    ids=["per unit", "default base flow", "US"],
)
def test_units(tmp_path, text, expected):
    n = read_matgas(saved(tmp_path, text=text))
    pipe, load = n.gas.pipes.iloc[0], n.loads.p_set.item() / 50
    found = [n.gas.nodes.pressure_max.iloc[0], pipe.diameter, pipe.length, load]
    assert found == pytest.approx(expected, rel=1e-4)
    assert "more must leave than can enter" in notes(n)


def test_headers_extensions_and_other_tables(tmp_path):
    more = """
    % id to_junction fr_junction status p_loss
    mgc.loss_resistor = [1 30 2 1 5e4];
    mgc.resistor = [1 2 30 4.5 0.3 0];
    mgc.short_pipe = [1 2 30 1 0];
    mgc.valve = [1 2 30 1];
    mgc.regulator = [1 2 30 0.5 1 0 80 1];
    %column_names% flow_direction flow_min
    mgc.pipe_data = [-1 -70];
    %{
    mgc.valve = [];
    %}
    mgc.ne_pipe = [9 7 30 0.5 1000 0.01 0 7e6 1 55];
    """
    n = read_matgas(saved(tmp_path, "end\n", more, "1e12", "2e6"))
    loss, drag = n.gas.resistors.loc["loss_resistor 1"], n.gas.resistors.loc["resistor 1"]
    assert (loss.bus0, loss.pressure_loss) == ("junction 2", pytest.approx(0.5))
    assert (drag.drag_factor, drag.active, n.gas.short_pipes.flow_min.item()) == (4.5, False, 0)
    assert n.gas.pipes[["flow_min", "flow_max"]].iloc[0].tolist() == [-70, 0]
    assert (n.gas.valves.state.item(), n.gas.regulators.can_bypass.item()) == ("free", False)
    for words in ("'ne_pipe'", "compressor.operating_cost", "factors of 'regulator 1'"):
        assert words in notes(n)


@pytest.mark.slow
@pytest.mark.parametrize(("directionality", "outlet"), [(0, 60), (2, 50)])
def test_gas_passes_a_compressor_backwards(tmp_path, directionality, outlet):
    path = saved(tmp_path, "4 7 2", "4 2 7", "10 1\n", f"10 {directionality}\n")
    n = read_matgas(path)
    assert n.gas.optimize(model="steady").status == "optimal"
    assert n.gas.nodes_t.pressure["junction 2"].item() == pytest.approx(outlet)
    assert n.gas.pipes_t.mass_flow["pipe 1"].item() == pytest.approx(45)


def test_dispatchable_withdrawals_follow_their_prices(tmp_path):
    transfers = (
        "mgc.transfer = [1 30 -8 5 0 1 1 0.1 0.2; 2 30 2 9 0 1 1 0.3 0; 3 30 0 0 -4 0 1 0 0];"
    )
    n = read_matgas(saved(tmp_path, "end\n", transfers, "0 99 60 0 1", "10 70 0 1 1"))
    n.optimize()
    # Gas costs 0.5 at the margin, so only the delivery, which has no bid, is served in full.
    assert n.generators_t.p["receipt 2"].item() / 50 == pytest.approx(70 + 2 - 8 - 4 - 45)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mgc.units = 'si';", "", "no mgc.units"),
        ("'si'", "'metric'", "line 3: mgc.units is 'metric'"),
        ("= 340", "= 340 * 2", "line 4: .* no plain assignment"),
        ("end\n", "mgc.pipe(1, 5) = 3;", "no plain assignment"),
        ("end\n", "mgc.pipe = [];", "mgc.pipe is given twice"),
        ("(Pa)", "in Pa", "more words than its rows have values, among them 'in'"),
        ("unit = 0", "unit = 1", "no mgc.base_pressure"),
        ("48.6 9.5", "48,6 9.5", "line 11: .* 11 values, and its first has 10"),
        ("9.75\n];", "9.75", "line 9: mgc.junction is never closed"),
        ("2, 30,", "2, 31,", "line 14: to_junction is '31'"),
        ("40000", "far", "line 14: length is 'far'"),
        ("0.5, 40000", "500, 40000", "'pipe 1': diameter is 500"),
        ("6.5e6, 1;", "6.5e6;", "mgc.pipe has no column 'status'"),
        ("1e5, 6.5e6", "1e5, 2.5e6", "line 11: p_max .* no pressure"),
        ("2 30 0 99 0", "1 30 0 99 0", "id is '1'. An earlier receipt"),
        ("end\n", "%column_names% x\nmgc.pipe_data = [1; 2];", "pipe_data has 2 rows"),
    ],
)
def test_bad_files_are_named(tmp_path, old, new, message):
    with pytest.raises(GasError, match=f"valley.m.*{message}"):
        read_matgas(saved(tmp_path, old, new))


@pytest.mark.parametrize(("units", "mw"), [("'si'", 0.01), ("'usc'", 7.457)])
def test_power_is_in_watts_or_horsepower(tmp_path, units, mw):
    text = f"""mgc.units = {units};
    mgc.junction = [1 400 1000 500 0 1; 2 700 1000 700 0 1];
    mgc.compressor = [1 1 2 1 2 10000 0 1000 400 1000 400 1000 1];"""
    text = text if units == "'usc'" else re.sub(r" ([457]00|1000)\b", r" \1e4", text)
    n = read_matgas(saved(tmp_path, text=text))
    assert n.gas.compressors.power_max.item() == pytest.approx(mw, rel=1e-4)


def test_a_least_ratio_of_zero_is_no_limit(tmp_path):
    n = read_matgas(saved(tmp_path, "1.2 1.2 1e12", "0 1.2 1e12"))
    n.gas.set("Node", "junction 2", pressure_max=45)
    assert n.gas.optimize(model="steady").solved and n.gas.compressors_t.ratio.max().item() < 0.91
    n = read_matgas(saved(tmp_path, "1.2 1.2 1e12", "0 1.2 5e6"))
    assert n.gas.compressors[["ratio_min", "power_max"]].iloc[0].tolist() == [1, 5]


def test_a_resistor_is_said_to_differ(tmp_path):
    n = read_matgas(saved(tmp_path, "end\n", "mgc.resistor = [1 2 30 20 0.5 1];\nend\n"))
    assert "resistors lose many times" in notes(n)


def test_gaspowermodels_expansion_case_needs_its_candidate(data):
    path = data / "gaspowermodels" / "GasLib-11-NE.m"
    # Only the candidate leads to junction 1, which wants 0.0019 of the base flow.
    result = read_matgas(path).gas.optimize(model="steady")
    assert result.gas_shed_t == pytest.approx(0.0019 * 11233.686 * 3.6, rel=1e-5)
    n = read_matgas(path, candidates=True)
    n.remove("Generator", n.generators.index[n.generators.carrier == "load shedding"])
    assert n.gas.optimize(model="steady").objective == pytest.approx(1e7)
