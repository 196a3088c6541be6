"""Our variables and constraints bear PyPSA's snapshots and names."""

import pytest
from marks import slow_except
from networks import corridor, line

import pypsa_gas


@pytest.mark.slow
@pytest.mark.parametrize("method", slow_except(["pelp", "milp", "pwl"], "pelp"))
def test_everything_has_snapshots_and_names(method):
    n = corridor([3000, 4000], pressure_rate_max=2)
    n.gas.add("Node", ["town", "works"], pressure_min=30, pressure_max=70)
    n.gas.add("Pipe", "spur", bus0="city", bus1="town", length=120, diameter=0.4, friction=0.01)
    n.gas.add("Compressor", "booster", bus0="town", bus1="works", state="free")
    n.set_scenarios({"a": 0.5, "b": 0.5})
    n.optimize.create_model()
    pypsa_gas.extra_functionality(method, start="steady")(n, n.snapshots)
    everything = [*n.model.variables.items(), *n.model.constraints.items()]
    ours = [(name, item.labels) for name, item in everything if name.startswith("gas_")]
    assert len(ours) > 25
    for name, labels in ours:
        assert labels.dims[:3] == ("scenario", "snapshot", "name")
        assert labels.indexes["snapshot"].equals(n.snapshots)
        elements = n.buses if name.startswith("gas_lift") else n.links
        assert labels.indexes["name"].isin(elements.index.unique("name")).all()


def test_a_pipe_and_a_snapshot_can_be_selected():
    n = line([2000, 3000])
    n.gas.add("Pipe", "loop", bus0="field", bus1="city", length=40, diameter=0.3, friction=0.01)

    def at_most_ten(n, snapshots):
        flow = n.model["gas_flow"].sel(name="loop", segment=0, snapshot=1)
        n.model.add_constraints(flow <= 10, name="throttle")

    n.gas.optimize(extra_functionality=at_most_ten, refine=False)
    assert n.gas.pipes_t.mass_flow.loop[1] == pytest.approx(10)
    momentum = n.model.constraints["gas_momentum"].labels.sel(snapshot=1)
    assert (momentum >= 0).sum("segment").to_series().to_dict() == {"trunk": 2, "loop": 1}
    solved = n.model.solution["gas_flow"].sel(name="trunk").mean("segment")
    assert solved.to_numpy() == pytest.approx(n.gas.pipes_t.mass_flow.trunk.to_numpy())
