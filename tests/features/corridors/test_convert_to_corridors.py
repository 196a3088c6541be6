"""A transport model's Links keep working once they are corridors."""

from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
import sector_model
from networks import built_once, tables

from pypsa_gas import GasError, GasWarning

BOTH = {"bus0": "a", "bus1": "b", "p_min_pu": -1, "length": 100}


@built_once
def two_regions(megawatts, **links):
    n = pypsa.Network(snapshots=range(4))
    n.add("Carrier", ["AC", "H2", "H2 pipeline"])
    n.add("Bus", ["a", "b"], carrier="H2", x=[10, 11.4], y=50)
    n.add("Bus", ["power a", "power b"], carrier="AC")
    n.add("Generator", ["a", "b"], bus=["power a", "power b"], p_nom=1e3, marginal_cost=50)
    n.add("Generator", "well", bus="a", p_nom=9000, marginal_cost=20)
    n.add("Generator", "shed", bus="b", p_nom=megawatts, marginal_cost=1000)
    n.add("Load", "works", bus="b", p_set=megawatts)
    for name, attrs in links.items():
        n.add("Link", name, carrier="H2 pipeline", **attrs)
    return n


def twins(**attrs):
    """The works lie at `bus0` of the Link, so its twin carries the gas."""
    common = {"p_nom": 5000, "efficiency2": -0.01} | attrs
    return {
        "pipe": {"bus0": "b", "bus1": "a", "bus2": "power b", "length": 200} | common,
        "pipe-reversed": {"bus0": "a", "bus1": "b", "bus2": "power a"} | common,
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no length")
@pytest.mark.parametrize(
    ("links", "megawatts"),
    [
        (
            {
                "out": {"bus0": "a", "bus1": "b", "p_nom": 5000, "length": 200},
                "back": {"bus0": "b", "bus1": "a", "p_nom": 1500, "length": 200},
            },
            2500,
        ),
        (
            {
                "healthy": BOTH | {"p_nom": 3000},
                "repaired": BOTH | {"p_nom": 3000, "p_min_pu": 0, "p_max_pu": [1, 0, 0, 1]},
            },
            2500,
        ),
        ({"large": BOTH | {"p_nom": 5000}, "small": BOTH | {"p_nom": 1000}}, 6000),
        ({"main": BOTH | {"p_nom": 3000}, "spur": BOTH | {"p_nom": 100, "length": 0}}, 3100),
    ],
    ids=["opposite", "outage", "small beside large", "no length"],
)
def test_links_that_choke_each_other_as_pipes_shed_nothing(links, megawatts):
    n = two_regions(megawatts, **links)
    n.gas.convert_to_corridors()
    assert n.gas.optimize().status == "optimal"
    assert n.generators_t.p.shed.max() < 0.01


def test_twins_keep_their_losses_costs_and_constraints_and_power_counts_once():
    n = two_regions(4000, **twins(efficiency=0.98, marginal_cost=2))
    n.links["reversed"] = [False, True]
    table = n.gas.convert_to_corridors(diameter={"pipe-reversed": 0.8}, feed_pressure=80)
    row = table.loc["pipe"]
    assert list(table.index) == ["pipe"] and list(n.links.index) == ["pipe", "pipe-reversed"]
    assert (row.twin, row.fuel_bus, row.drive_efficiency) == ("pipe-reversed", "power b", 0.95)
    assert (row.diameter, row.flat_rate, row.length_from) == (0.8, 0.01, "Link")

    def contract(n, snapshots):
        n.model.add_constraints(n.model["Link-p"].loc[1, "pipe-reversed"] <= 1000, name="contract")

    result = n.gas.optimize(model="steady", extra_functionality=contract)
    sent, fuel = (
        np.array([4000 / 0.98, 1000, 4000 / 0.98, 4000 / 0.98]),
        n.gas.corridors_t.fuel["pipe"],
    )
    assert n.links_t.p0["pipe-reversed"].to_numpy() == pytest.approx(sent, abs=1e-3)
    assert n.gas.corridors_t.mass_flow["pipe"].to_numpy() == pytest.approx(-sent / 120, abs=1e-5)
    assert n.generators_t.p[["a", "b"]].sum(axis=1).to_numpy() == pytest.approx(
        fuel.to_numpy(), abs=1e-5
    )
    assert result.objective == pytest.approx(22 * sent.sum() + 50 * fuel.sum() + 1000 * 3020)
    with pytest.raises(GasError, match="is left to convert"):
        n.gas.convert_to_corridors()


def test_a_twin_serves_alone_when_its_partner_is_out():
    n = two_regions(4000, **twins())
    n.links.loc["pipe", "active"] = False
    n.gas.convert_to_corridors()
    n.gas.optimize()
    assert n.generators_t.p.shed.max() < 0.01 and n.gas.corridors.parallel_opt[
        "pipe"
    ] == pytest.approx(1)


def test_pipes_follow_from_capacity():
    n = two_regions(
        1,
        fixed=BOTH | {"p_nom": 40000},
        new=BOTH | {"p_nom_extendable": True},
        unbuilt=BOTH | {"p_nom": -1e-9},
    )
    table = n.gas.convert_to_corridors()
    assert table.parallel.fixed == pytest.approx(3) and 0.9 < table.diameter.fixed < 1.2
    assert table.diameter.new == 0.9 and table.rating.new == pytest.approx(8500, rel=0.015)
    assert (table.fuel_bus == "a").all() and (table.drive_efficiency == 0.35).all()
    assert (table.pipe_capacity > table.rating).all()


def test_a_length_comes_from_the_twin_or_with_a_warning_from_the_coordinates():
    links = twins() | {"spur": BOTH | {"p_nom": 100, "length": 0}}
    links["pipe"]["length"], links["pipe-reversed"]["length"] = 0, 170
    with pytest.warns(GasWarning, match="'spur' has no length"):
        table = two_regions(1, **links).gas.convert_to_corridors()
    assert table.length.to_dict() == pytest.approx({"pipe": 170, "spur": 1.25 * 100.06}, rel=1e-3)


def test_a_corridor_that_cannot_carry_its_link_is_named():
    with pytest.warns(GasWarning, match="'pipe' cannot carry its p_nom"):
        two_regions(1, **twins()).gas.convert_to_corridors(pressure_max=40)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"diameter": 900}, {}, "millimetres"),
        ({"rating": {"pype": 1}}, {}, "Did you mean 'pipe'"),
        ({"fuel_bus": "nowhere"}, {}, "No such bus"),
        ({"pressure_min": 90}, {}, "pressure_min"),
        ({}, {"committable": True}, "committable"),
        ({}, {"p_nom": np.inf}, "finite"),
    ],
)
def test_an_error_leaves_the_network_as_it_was(options, change, message):
    n = two_regions(1, **twins(**change))
    before = tables(n)
    with pytest.raises(GasError, match=message):
        n.gas.convert_to_corridors(**options)
    assert tables(n) == before


def test_corridors_merge_into_another_network_under_new_names():
    other, n = two_regions(4000, **twins()), pypsa.Network(snapshots=range(4))
    other.gas.convert_to_corridors()
    n.gas.merge(other, prefix="x ")
    assert n.gas.corridors.loc["x pipe", ["twin", "fuel_bus"]].tolist() == [
        "x pipe-reversed",
        "x power b",
    ]
    assert n.generators.bus["x pipe drive"] == "x power b"


@pytest.mark.parametrize("number", range(3))
@pytest.mark.slow
def test_the_costs_of_a_separate_implementation(number, data):
    row = pd.read_csv(Path(__file__).parents[3] / "benchmarks/reference/corridors.csv").iloc[number]
    n = sector_model.build(row.countries.split(), row.steps, retrofit=row.retrofit, twins=row.twins)
    n.gas.add("Fluid", "H2", speed_of_sound=1100, heating_value=120, isentropic_exponent=1.4)
    start = n.links.bus0[n.links.carrier.str.contains("pipeline")]
    table = n.gas.convert_to_corridors(
        diameter=0.9,
        friction=0.0093,
        rating=start.map(n.buses.carrier).map({"H2": 8500, "gas": 11250}),
        fuel_bus=start.map(n.buses.location),
        lumped=False,
        feed_pressure=80,
    )
    result = n.gas.optimize(
        extra_functionality=sector_model.constraints, include_objective_constant=False
    )
    assert result.status == "optimal" and len(table) == row.corridors
    assert result.objective == pytest.approx(row.corridor_cost, rel=1e-4)
    assert row.corridor_cost * 0.999 < result.lower_bound <= row.corridor_cost
