"""What a reader takes otherwise than the format's own program, it says."""

import pytest

from pypsa_gas import read_gaslib, read_matgas

STREET = """mgc.units = 'si';
mgc.junction = [1 2e5 4e5 4e5 1 1; 2 2e5 4e5 4e5 0 1];
mgc.pipe = [1 1 2 0.1 1000 0.02 {limits} 1];
mgc.receipt = [1 1 0 0.1 0 1 1];
mgc.delivery = [1 2 0 0.1 0.1 1 1; 2 2 0 0.1 0.1 1 1];
%column_names% priority contract
mgc.delivery_data = [0.1 7; 0.9 8];
"""


def matgas(tmp_path, limits):
    (tmp_path / "street.m").write_text(STREET.format(limits=limits))
    n = read_matgas(tmp_path / "street.m")
    return n, " ".join(n.meta["pypsa_gas"]["matgas"]["notes"])


def test_matgas_priorities_count_and_a_pipes_least_pressure_does_not(tmp_path):
    n, notes = matgas(tmp_path, "4e5 5e5")
    assert n.gas.optimize(model="steady").status == "optimal"
    assert n.generators_t.p.filter(like="shedding").iloc[0].tolist() == pytest.approx(
        [5, 0], abs=1e-5
    )
    assert "p_min does not hold" in notes and "'delivery.contract'" in notes
    n, notes = matgas(tmp_path, "2e5 3e5")
    assert (
        n.gas.nodes.pressure_max["junction 2"] == pytest.approx(3)
        and "unlike in GasModels" in notes
    )


def values(**given):
    return "".join(f'<{tag} value="{value}"/>' for tag, value in given.items())


def station_files(tmp_path, machine, explicit="true", slope=2.5):
    node = values(pressureMin=30, pressureMax=80)
    gas = values(gasTemperature=285, calorificValue=36, normDensity=0.8, molarMass=18)
    gas += values(pseudocriticalPressure=45, pseudocriticalTemperature=190)
    (tmp_path / "g.net").write_text(
        f'<network><nodes><source id="a">{node}{gas}</source><sink id="b">{node}</sink></nodes>'
        '<connections><compressorStation id="s" from="a" to="b"/></connections></network>'
    )
    (tmp_path / "g.cs").write_text(
        f'<compressorStations><compressorStation id="s"><compressors>{machine}</compressors>'
        f'<drives><steamTurbine id="d" explicit="{explicit}">'
        f"{values(energy_rate_fun_coeff_2=slope, powerMax=12000)}</steamTurbine></drives>"
        "</compressorStation></compressorStations>"
    )


def piston(slow):
    speeds = values(speedMin=slow, speedMax=360, operatingVolume=0.5, adiabaticEfficiency=0.9)
    ratio = values(maximalCompressionRatio=2)
    return f'<pistonCompressor id="1" drive="d">{speeds}{ratio}</pistonCompressor>'


def turbo():
    """At its one speed it gives 60 - 2 Q² kJ/kg, from surge at 2 m³/s to choke at 4."""
    lines = {
        "n_isoline": [0, 0.01, 0, 0, 0, 0, -2, 0, 0],
        "eta_ad_isoline": [0.8] + [0] * 8,
        "surgeline": [0, 26, 0],
        "chokeline": [0, 7, 0],
    }
    given = {f"{line}_coeff_{k + 1}": x for line, own in lines.items() for k, x in enumerate(own)}
    inside = values(speedMin=6000, speedMax=6000, **given)
    return f'<turboCompressor id="1" drive="d">{inside}</turboCompressor>'


@pytest.mark.parametrize(("machine", "flows"), [(piston(360), [2.85, 3]), (turbo(), [2, 4])])
def test_a_machine_of_one_speed_has_a_map(tmp_path, machine, flows):
    station_files(tmp_path, machine)
    n = read_gaslib(tmp_path)
    assert n.gas.compressors.state.item() == "free"
    flow = n.gas.plot.envelope("s").patches[0].get_xy()[:, 0]
    assert [flow.min(), flow.max()] == pytest.approx(flows, abs=0.03)


def test_a_piston_of_one_speed_pays_for_all_that_it_moves(tmp_path):
    def power(slow, load):
        station_files(tmp_path, piston(slow))
        n = read_gaslib(tmp_path)
        n.gas.set("Node", ["a", "b"], pressure_set=[40, 60])
        n.add("Generator", "well", bus="a", p_nom=1e4, marginal_cost=1)
        n.add("Load", "town", bus="b", p_set=load)
        assert n.gas.optimize(model="steady").solved
        return n.gas.compressors_t.shaft_power.s.item(), n.gas.compressors_t.machine_flow.s.item()

    (fixed, _), (free, moved) = power(360, 2000), power(120, 2000)
    assert fixed == pytest.approx(free * 3 / moved, rel=0.01)


@pytest.mark.parametrize(("explicit", "slope"), [("true", 2.5), ("false", 0.4)])
def test_a_steam_turbine_has_its_power_and_its_consumption(tmp_path, explicit, slope):
    station_files(tmp_path, piston(120), explicit, slope)
    station = read_gaslib(tmp_path, maps=False).gas.compressors.loc["s"]
    assert [station.power_max, station.drive_efficiency] == pytest.approx([12, 0.4])
    ax = read_gaslib(tmp_path, drives=True, maps=True).gas.plot.envelope("s")
    corners = ax.patches[0].get_xy()
    assert [*corners.min(axis=0), *corners.max(axis=0)] == pytest.approx([1, 1, 3, 2], abs=1e-3)
