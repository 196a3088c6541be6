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


@pytest.mark.parametrize(("explicit", "slope"), [("true", 2.5), ("false", 0.4)])
def test_a_steam_turbine_has_its_power_and_its_consumption(tmp_path, explicit, slope):
    node = values(pressureMin=30, pressureMax=80)
    gas = values(gasTemperature=285, calorificValue=36, normDensity=0.8, molarMass=18)
    gas += values(pseudocriticalPressure=45, pseudocriticalTemperature=190)
    (tmp_path / "g.net").write_text(
        f'<network><nodes><source id="a">{node}{gas}</source><sink id="b">{node}</sink></nodes>'
        '<connections><compressorStation id="s" from="a" to="b"/></connections></network>'
    )
    piston = values(speedMin=120, speedMax=360, operatingVolume=0.5, adiabaticEfficiency=0.9)
    (tmp_path / "g.cs").write_text(
        '<compressorStations><compressorStation id="s"><compressors>'
        f'<pistonCompressor id="1" drive="d">{piston}{values(maximalCompressionRatio=2)}'
        f'</pistonCompressor></compressors><drives><steamTurbine id="d" explicit="{explicit}">'
        f"{values(energy_rate_fun_coeff_2=slope, powerMax=12000)}</steamTurbine></drives>"
        "</compressorStation></compressorStations>"
    )
    station = read_gaslib(tmp_path, maps=False).gas.compressors.loc["s"]
    assert [station.power_max, station.drive_efficiency] == pytest.approx([12, 0.4])
    ax = read_gaslib(tmp_path, drives=True, maps=True).gas.plot.envelope("s")
    corners = ax.patches[0].get_xy()
    assert [*corners.min(axis=0), *corners.max(axis=0)] == pytest.approx([1, 1, 3, 2], abs=1e-3)
