import logging
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from marks import slow_except

from pypsa_gas import GasError, gaslib_scenarios, read_gaslib


def source(name, density, calorific):
    return f"""<source id="{name}" x="5" y="6" geoWGS84Long="7.5" geoWGS84Lat="51">
      <height value="30" unit="meter"/><pressureMin value="39"/><pressureMax value="70" unit="bar"/>
      <flowMin value="0"/><flowMax value="360"/><gasTemperature value="50" unit="Fahrenheit"/>
      <calorificValue value="{calorific}"/><normDensity value="{density}"/><molarMass value="18"/>
      <pseudocriticalPressure value="46" unit="bar"/><pseudocriticalTemperature value="190"/>
    </source>"""


LIMITS = '<pressureMin value="1e6" unit="Pa"/><pressureMax value="80" unit="bar"/>'
NET = f"""<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://gaslib.zib.de/Gas" xmlns:f="http://gaslib.zib.de/Framework">
  <f:nodes>{source("north", 0.8, 40)}{source("süd", 0.7, 35)}
    <innode id="hub">{LIMITS}</innode>
    <!-- <innode id="gone"/> -->
    <sink id="town">{LIMITS}<flowMin value="3.6"/><flowMax value="720"/></sink>
  </f:nodes>
  <f:connections>
    <pipe id="main" from="north" to="hub"><flowMin value="-36"/><flowMax value="3600"/>
      <length value="20000"/><diameter value="90" unit="cm"/><roughness value="0.05" unit="mm"/>
      <pressureMax value="65" unit="bar"/><heatTransferCoefficient value="2"/></pipe>
    <compressorStation id="booster" from="süd" to="hub" fuelGasVertex="hub">
      <pressureLossIn value="1"/><pressureInMin value="50" unit="bar"/>
      <pressureOutMax value="60" unit="bar"/></compressorStation>
    <controlValve id="gate" from="hub" to="town" internalBypassRequired="0">
      <pressureDifferentialMin value="2"/><pressureDifferentialMax value="30"/>
      <pressureLossIn value="0.5"/><pressureLossOut value="0.25"/></controlValve>
  </f:connections>
</network>"""


def node(name, kind, value, extra="", tag="flow"):
    return f'<node id="{name}" type="{kind}">{extra}<{tag} bound="both" value="{value}"/></node>'


def scn(*nodes, attributes=""):
    return f"<boundaryValue><scenario {attributes}>{''.join(nodes)}</scenario></boundaryValue>"


ENTRIES = node("north", "entry", 75) + node("süd", "entry", 25)
COLD = scn(ENTRIES, node("town", "exit", 100, '<pressure bound="lower" value="29"/>'))
MILD = scn(node("north", "entry", 30), node("süd", "entry", 10), node("town", "exit", 40))
DENSITY, CALORIFIC = 0.775, 38.75  # three parts north, one part south


def archive(folder, net=NET, **others):
    path = folder / "grid.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("grid/grid-v2.net", net)
        packed.writestr("__MACOSX/grid/._grid-v2.net", b"\0\5")
        packed.writestr("grid/grid.cs", "<compressorStations/>")
        for name, text in ({"v2/cold": COLD, "v2/mild": MILD, "old/cold": MILD} | others).items():
            packed.writestr(f"grid/{name}.scn", text)
    return path


def notes(n):
    return " ".join(n.meta["pypsa_gas"]["gaslib"]["notes"])


def test_units_limits_and_mixing(tmp_path):
    n = read_gaslib(archive(tmp_path))
    fluid, nodes, pipe = n.gas.fluids.loc["gas"], n.gas.nodes, n.gas.pipes.loc["main"]
    assert [fluid.norm_density, fluid.temperature] == pytest.approx([DENSITY, 283.15])
    assert list(nodes.index) == ["north", "süd", "hub", "town"]
    assert list(nodes.pressure_min) == pytest.approx([40.01325, 40.01325, 10, 30.01325])
    assert list(nodes.pressure_max) == [65, 70, 65, 80]
    assert list(nodes.loc["north", ["x", "y", "height"]]) == [7.5, 51, 30]
    assert [pipe.length, pipe.diameter, pipe.roughness] == pytest.approx([20, 0.9, 0.05])
    assert pipe.flow_min == pytest.approx(-10 * DENSITY)
    assert n.loads.p_set.item() / fluid.heating_value == pytest.approx(100 * DENSITY)
    assert n.loads.p_set.item() == pytest.approx(75 * 40 + 25 * 35)
    gate, booster = n.gas.regulators.loc["gate"], n.gas.compressors.loc["booster"]
    assert (gate.drop_min, gate.drop_max, gate.can_bypass) == (2.75, 30.75, False)
    assert (booster.state, booster.can_bypass, booster.fuel_bus) == ("free", True, "hub")
    assert booster.ratio_max == pytest.approx(60 / 50)


@pytest.mark.slow
def test_assumptions_are_reported_once_and_saved(tmp_path, caplog):
    n = read_gaslib(archive(tmp_path), ratio_max=1.1)
    (record,) = [r for r in caplog.records if r.levelno >= logging.WARNING]
    n.export_to_netcdf(tmp_path / "n.nc")
    for word in ("'cold'", ".cs", "heatTransferCoefficient", "'booster'", "a turbine"):
        assert word in record.getMessage()
        assert word in notes(pypsa.Network(tmp_path / "n.nc"))
    assert n.gas.compressors.ratio_max.item() == 1.1


@pytest.mark.parametrize(
    ("saved", "declared"),
    [
        ("cp1252", "windows-1252"),
        ("cp850", "cp850"),
        ("utf-8-sig", "ISO-8859-1"),
        ("utf-16", "UTF-8"),
        ("utf-16-be", "UTF-16"),
    ],
)
def test_a_file_is_read_by_its_mark_or_else_as_it_declares(tmp_path, saved, declared):
    n = read_gaslib(archive(tmp_path, NET.replace("UTF-8", declared).encode(saved)))
    assert "süd" in n.gas.nodes.index


def test_a_named_encoding_replaces_the_declared_one(tmp_path):
    (path := tmp_path / "grid.net").write_text("\n" + NET, "cp1252")
    line = NET[: NET.index("süd")].count("\n") + 2
    with pytest.raises(GasError, match=f"broken XML.* line {line},.* give encoding="):
        read_gaslib(path)
    assert "süd" in read_gaslib(path, encoding="cp1252").gas.nodes.index
    for declared in ("ANSI?", "unheard-of", "shift_jis"):
        path.write_text(NET.replace("UTF-8", declared), "utf-8")
        with pytest.raises(GasError, match="encoding="):
            read_gaslib(path)


def test_ways_to_name_a_network_and_a_nomination(tmp_path):
    path = archive(tmp_path, NET.encode("utf-16"))
    zipfile.ZipFile(path).extractall(tmp_path / "out")
    (outside := tmp_path / "mine.scn").write_text(MILD, "utf-8-sig")
    for given, scenario in [
        (path, "grid/old/cold.scn"),
        (tmp_path / "out", "mild"),
        (tmp_path / "out/grid/grid-v2.net", outside),
    ]:
        assert gaslib_scenarios(given) == ["cold", "mild"]
        assert read_gaslib(given, scenario).loads.p_set.item() == pytest.approx(40 * CALORIFIC)


def test_a_network_alone_has_no_demand(tmp_path):
    (tmp_path / "grid.net").write_text(NET, "utf-8")
    n = read_gaslib(tmp_path / "grid.net")
    assert n.loads.p_set.item() == 0
    assert "no nomination" in notes(n)


def test_nominations_become_snapshots(tmp_path):
    n = read_gaslib(archive(tmp_path), ["mild", "cold"])
    assert list(n.snapshots) == ["mild", "cold"]
    assert list(n.loads_t.p_set["town demand"] / CALORIFIC) == pytest.approx([40, 100])
    assert list(n.gas.nodes_t.pressure_min["town"]) == pytest.approx([10, 30.01325])


def test_a_profile_scales_exits_and_leaves_entries_their_peak(tmp_path):
    profile = pd.Series([0.5, 1.2, 1.0], pd.date_range("2030-01-01", periods=3, freq="30min"))
    n = read_gaslib(archive(tmp_path), profile=profile, drives=False)
    assert (n.snapshot_weightings == 0.5).all(axis=None)
    assert list(n.loads_t.p_set["town demand"] / CALORIFIC) == pytest.approx([50, 120, 100])
    assert n.generators.p_nom["süd supply"] / CALORIFIC == pytest.approx(30)


def test_power_negative_exits_and_missing_nodes(tmp_path):
    in_kw = node("north", "entry", 2e6, tag="power") + node("town", "exit", 2e6, tag="power")
    path = archive(
        tmp_path,
        NET.replace('<flowMin value="3.6"/>', '<flowMin value="-720"/>'),
        power=scn(in_kw, attributes='defaultPowerAndFlowZero="true"'),
        back=scn(node("north", "entry", 0), node("town", "exit", -5)),
    )
    n = read_gaslib(path, "power", drives=False)
    assert list(n.generators.p_nom) == pytest.approx([2000, 0, 2000])
    assert n.gas.fluids.norm_density.item() == pytest.approx(0.8)
    n = read_gaslib(path, "back", drives=False)
    assert list(n.generators.p_nom / 35) == pytest.approx([0, 100, 5, 0])
    assert "No flow is nominated at 'süd'" in notes(n)


def test_what_exceeds_a_nodes_own_limit_is_shed(tmp_path):
    path = archive(tmp_path, NET.replace('<flowMax value="720"/>', '<flowMax value="324"/>'))
    n = read_gaslib(path)
    n.optimize()
    assert n.generators_t.p["town demand shedding"].item() == pytest.approx(10 * CALORIFIC)
    assert "'town' is cut" in notes(n)


BOMB = '<!DOCTYPE network [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]>\n<network '


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</pipe>", "", "broken XML.*line"),
        ("<network ", BOMB, "entities"),
        ('unit="cm"', 'unit="inch"', "pipe 'main': diameter has the unknown unit 'inch'"),
        ('to="town"', 'to="twon"', "'gate': to is 'twon'.*Did you mean 'town'"),
        ('"20000"', '"20,000"', "'main': length is '20,000'"),
        ('"20000"', '"-1"', "'main': length is -0.001"),
        ('<length value="20000"/>', "", "'main': it has 0 <length>"),
        ('id="hub"', 'id="town"', "used twice"),
        ("controlValve", "anyPressureArc", "anyPressureArc 'gate'.*not modelled"),
        ('<normDensity value="0.8"/>', '<normDensity value="-9"/>', "normDensity is"),
    ],
)
def test_bad_networks_are_named(tmp_path, old, new, message):
    with pytest.raises(GasError, match=f"grid-v2.net.*{message}"):
        read_gaslib(archive(tmp_path, NET.replace(old, new)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (scn(node("city", "exit", 1)), "'city': the network has no such node"),
        (COLD.replace('"29"', '"90"'), "'town'.*at least 91.0.*at most 80"),
        (COLD.replace('"lower"', '"least"'), "bound is 'least'"),
        (NET, "begins with <network>"),
    ],
    ids=["node", "crossed", "bound", "root"],
)
def test_bad_nominations_are_named(tmp_path, text, message):
    with pytest.raises(GasError, match=f"bad.scn.*{message}"):
        read_gaslib(archive(tmp_path, bad=text), "bad")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "colt"}, "Did you mean 'cold'"),
        ({"scenario": []}, "scenario is"),
        ({"scenario": ["cold", "cold"]}, "twice"),
        ({"scenario": ["cold", "mild"], "profile": [1, 1]}, "one nomination"),
        ({"profile": [1, np.nan]}, "profile is nan at 1"),
        ({"profile": 2}, "no row of numbers"),
        ({"ratio_max": 0.5}, "ratio_max is 0.5"),
        ({"max_size": 0.001}, "grid.zip holds .* raise max_size"),
        ({"max_size": 0.01}, "grid-v2.net holds .* raise max_size"),
    ],
)
def test_bad_arguments(tmp_path, arguments, message):
    with pytest.raises(GasError, match=message):
        read_gaslib(archive(tmp_path), **arguments)


def test_a_truncated_archive(tmp_path):
    path = archive(tmp_path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(GasError, match="grid.zip cannot be read"):
        read_gaslib(path)


COUNTS = {  # nodes, pipes, short pipes, valves, regulators, compressors, resistors
    "11": [11, 8, 0, 1, 0, 2, 0],
    "24": [24, 19, 1, 0, 1, 3, 1],
    "40": [40, 39, 0, 0, 0, 6, 0],
    "134": [134, 86, 45, 0, 1, 1, 0],
    "135": [135, 141, 0, 0, 0, 29, 0],
    "582": [582, 278, 269, 26, 23, 5, 8],
    "4197": [4197, 3537, 343, 426, 120, 12, 28],
    "Integration": [11, 1, 1, 1, 1, 1, 2],
}


@pytest.mark.parametrize("name", slow_except(COUNTS, *COUNTS.keys() - {"4197"}))
def test_published_archives(data, name):
    n = read_gaslib(data / "gaslib" / f"GasLib-{name}.zip")
    kinds = ["nodes", "pipes", "short_pipes", "valves", "regulators", "compressors", "resistors"]
    assert [len(getattr(n.gas, kind)) for kind in kinds] == COUNTS[name]
    supplies = n.generators[n.generators.carrier == "gas"]
    stations = n.gas.compressors.replace({"power_max": {np.inf: 50}})
    fuel = (stations.power_max / stations.drive_efficiency).sum() + stations.fuel_no_load.sum()
    assert 0 < supplies.p_nom.sum() - n.loads.p_set.sum() <= fuel * (1 + 1e-6)
    if name == "4197":
        assert n.gas.fluids.norm_density.item() == pytest.approx(0.8306, abs=5e-5)
        assert len(supplies) == 11 + 33


def test_each_day_of_gaslib_134_is_listed_once(data):
    assert len(gaslib_scenarios(data / "gaslib" / "GasLib-134.zip")) == 1234


@pytest.mark.parametrize(
    "name", slow_except([name for name in COUNTS if name != "4197"], "Integration")
)
def test_nominations_are_delivered_in_full_with_all_switches_free(data, name):
    n = read_gaslib(data / "gaslib" / f"GasLib-{name}.zip")
    switches = pd.concat([t.state for t in (n.gas.valves, n.gas.regulators, n.gas.compressors)])
    assert set(switches) == {"free"}
    result = n.gas.optimize(model="steady")
    assert result.solved and result.friction_error_max < 1e-6
    assert result.gas_shed_t < 1e-3
    supplied = n.generators_t.p.loc[:, n.generators.carrier == "gas"].to_numpy().sum()
    burnt = n.gas.compressors_t.fuel.to_numpy().sum()
    assert supplied == pytest.approx(n.loads.p_set.sum() + burnt, rel=1e-6)
    nodes, pressure = n.gas.nodes, n.gas.nodes_t.pressure.iloc[0]
    assert pressure.between(nodes.pressure_min - 1e-5, nodes.pressure_max + 1e-5).all()
    assert n.gas.verify(segment_length=50).ok


@pytest.mark.slow
def test_a_file_on_disk_comes_before_its_namesake_in_the_archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = archive(tmp_path)
    assert "no file ./cold.scn" in notes(read_gaslib(path, "./cold.scn"))
    Path("grid/v2").mkdir(parents=True)
    for edited in ("cold.scn", "grid/v2/cold.scn"):
        Path(edited).write_text(MILD, "utf-8")
    for scenario in ("cold.scn", Path("cold.scn"), "grid/v2/cold.scn"):
        n = read_gaslib(path, scenario)
        assert n.loads.p_set.item() == pytest.approx(40 * CALORIFIC)
        assert "and not " + str(path) in notes(n)
    n = read_gaslib(path, "cold")
    assert n.loads.p_set.item() == pytest.approx(100 * CALORIFIC)
    assert f"and not {tmp_path.resolve() / 'cold.scn'}" in notes(n)
    assert "grid/v2/cold.scn is used, and not grid/old/cold.scn" in notes(n)


def test_the_later_of_two_entries_in_a_zip_is_read(tmp_path):
    with zipfile.ZipFile(path := archive(tmp_path), "a") as packed, pytest.warns(UserWarning):
        packed.writestr("grid/v2/cold.scn", MILD)
    n = read_gaslib(path, "cold")
    assert n.loads.p_set.item() == pytest.approx(40 * CALORIFIC) and "twice" in notes(n)


def test_no_folder_of_nominations_is_missed(tmp_path):
    for name, text in {"a/grid.net": NET, "a/mild.scn": MILD, "b/cold.SCN": COLD}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, "utf-8")
    assert "The only nomination, 'mild'" in notes(read_gaslib(tmp_path / "a/grid.net"))
    (tmp_path / "a/winter").symlink_to(tmp_path / "b")
    (tmp_path / "b/up").symlink_to(tmp_path)
    for path in (tmp_path / "a", tmp_path / "a/grid.net"):
        assert gaslib_scenarios(path) == ["cold", "mild"]
        assert read_gaslib(path).loads.p_set.item() == pytest.approx(40 * CALORIFIC)


def test_an_innode_overwrites_the_networks_limits(tmp_path):
    def innode(name, **bounds):
        limits = (f'<pressure bound="{b}" value="{v}" unit="bar"/>' for b, v in bounds.items())
        return f'<innode id="{name}">{"".join(limits)}</innode>'

    town = node("town", "exit", 100, '<contractPressureMax value="85" unit="bar"/>')
    wide = scn(ENTRIES, town, innode("town", upper=90), innode("hub", lower=5, upper=75))
    n = read_gaslib(archive(tmp_path, wide=wide), "wide")
    limits = n.gas.nodes.loc[["town", "hub"], ["pressure_min", "pressure_max"]]
    assert limits.to_numpy().ravel() == pytest.approx([10, 85, 5, 65])
    assert "innode limit of 'hub'" in notes(n)


def test_a_heating_value_changes_the_megawatts_and_not_the_mass(tmp_path):
    path = archive(tmp_path)
    # One source has 51.4 MJ/kg, and no natural gas has such a lower value.
    (tmp_path / "gross").mkdir()
    gross = read_gaslib(archive(tmp_path / "gross", NET.replace('value="35"', 'value="36"')))
    assert read_gaslib(path).gas.fluids.heating_value.item() == pytest.approx(50)
    assert "must be gross" in notes(gross)
    assert gross.gas.fluids.heating_value.item() == pytest.approx(39 / DENSITY / 1.11)
    n = read_gaslib(path, heating_value=45, drives=False)
    assert n.gas.fluids.heating_value.item() == pytest.approx(45)
    assert n.loads.p_set.item() == pytest.approx(100 * DENSITY * 45)
    assert n.generators.p_nom["süd supply"] == pytest.approx(25 * DENSITY * 45)
    with pytest.raises(GasError, match="heating_value is 0"):
        read_gaslib(path, heating_value=0)


def test_a_gas_that_is_averaged_over_nominations_is_said(tmp_path):
    south = scn(node("north", "entry", 0), node("süd", "entry", 100), node("town", "exit", 100))
    path = archive(tmp_path, south=south)
    assert "5.1 % in normDensity" in notes(read_gaslib(path, ["cold", "south"]))
    assert "share one gas" not in notes(read_gaslib(path, ["cold", "mild"]))


def test_xml_that_would_fill_the_memory_is_refused(tmp_path):
    with pytest.raises(GasError, match="XML tags .* limit is 2,000,000.* raise max_size"):
        read_gaslib(archive(tmp_path, f"<network>{'<x/>' * 2_000_000}</network>"))
    doctype = '<!DOCTYPE network [<!ATTLIST pipe alias CDATA "x">]><network '
    for encoding in ("utf-8", "utf-16"):
        with pytest.raises(GasError, match="default attributes"):
            read_gaslib(archive(tmp_path, NET.replace("<network ", doctype).encode(encoding)))
