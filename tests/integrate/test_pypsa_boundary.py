"""Where PyPSA changes under us, a feature is lost loudly, and never a number silently."""

import re
import subprocess
import sys
from pathlib import Path

import linopy
import pandas as pd
import pypsa
import pytest
from networks import corridor, line

import pypsa_gas
from pypsa_gas import GasError

pytestmark = pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")


def under_both_interfaces(build):
    """Return the network that `build` gives under the new interface, which equals the old's."""
    old = build()
    with pypsa.option_context("api.new_components_api", True):
        new = build()
    for component in old.components:
        pd.testing.assert_frame_equal(new.components[component.name].static, component.static)
    return new


@pytest.mark.parametrize(
    "read",
    [
        lambda data: pypsa_gas.read_case(data / "cases" / "case_a"),
        lambda data: pypsa_gas.read_gaslib(next((data / "gaslib").glob("*-11*"))),
        lambda data: pypsa_gas.from_pandapipes(min((data / "pandapipes").rglob("*.json"))),
        lambda data: pypsa_gas.demo_network(),
        lambda data: pypsa_gas.read_tables(
            pd.DataFrame({"name": ["a", "b"], "pressure_max": 70}),
            pd.DataFrame(
                {"from": ["a"], "to": "b", "length": 9, "diameter": 0.5, "friction": 0.01}
            ),
        ),
    ],
    ids=["case", "gaslib", "pandapipes", "demo", "tables"],
)
def test_readers_under_the_new_components_api(data, read):
    under_both_interfaces(lambda: read(data))


@pytest.mark.slow
@pytest.mark.parametrize("convert", ["convert_links", "convert_to_corridors"])
def test_a_study_under_the_new_components_api(tmp_path, convert):
    def study():
        n = pypsa.Network(snapshots=range(3))
        n.add("Bus", ["field", "city", "grid"], carrier=["gas", "gas", "AC"], x=[0, 1, 1])
        n.add("Link", "a", bus0="field", bus1="city", carrier="gas pipeline", p_nom=4e3, length=80)
        n.add("Generator", "well", bus="field", p_nom=5000, marginal_cost=20)
        n.add("Generator", "plant", bus="grid", carrier="OCGT", p_nom=900, efficiency=0.4)
        n.add("Load", "homes", bus="grid", p_set=[300, 800, 500])
        getattr(n.gas, convert)("gas pipeline")
        n.gas.couple("plant", "city")
        other = pypsa.Network(snapshots=range(3))
        other.gas.add("Node", ["x", "y"], pressure_min=30, pressure_max=70)
        other.gas.add("Pipe", "p", bus0="x", bus1="y", length=9, diameter=0.5, friction=0.01)
        n.gas.merge(other)
        n.gas.remove("Pipe", "p")
        n.optimize(extra_functionality=pypsa_gas.extra_functionality("pelp"))
        assert n.gas.optimize_with_rolling_horizon(horizon=2).solved
        assert n.gas.optimize().objective >= 20 * 1600 / 0.4 * (1 - 1e-6)
        n.gas.report(tmp_path / "report.html")
        n.export_to_netcdf(tmp_path / "n.nc")
        return pypsa.Network(tmp_path / "n.nc")

    assert under_both_interfaces(study).gas.result.solved


def test_no_code_spells_a_table_in_the_old_way():
    old = re.compile(
        r"(?<![`\w.\"'])(n|other)\.(buses|links|generators|loads|stores|carriers)[.\[]"
    )
    for file in Path(pypsa_gas.__file__).parent.rglob("*.py"):
        assert not old.search(file.read_text(encoding="utf-8")), file


def with_renamed(monkeypatch, old, new):
    add = linopy.Model.add_constraints

    def renamed(self, *args, name=None, **kwargs):
        return add(self, *args, name=name and name.replace(old, new), **kwargs)

    monkeypatch.setattr(linopy.Model, "add_constraints", renamed)


@pytest.mark.parametrize(
    "name", ["Store-energy_balance", "Link-fix-p-upper", "Store-fix-e-lower", "nodal_balance"]
)
def test_a_constraint_that_pypsa_has_renamed_is_missed_loudly(monkeypatch, name):
    n = line([1000, 2000])
    with_renamed(monkeypatch, name, name.upper())
    with pytest.raises(GasError, match=rf"PyPSA {pypsa.__version__} has no constraint .*{name}"):
        n.gas.optimize()


def test_so_is_one_that_only_corridors_need(monkeypatch):
    n = corridor([1000, 2000])
    with_renamed(monkeypatch, "Store-energy_balance", "Store-balance")
    with pytest.raises(GasError, match="has no constraint 'Store-energy_balance'"):
        n.gas.optimize()


@pytest.mark.slow
def test_a_method_that_pypsa_has_dropped_costs_only_its_own_feature():
    code = """
import pypsa, pypsa.clustering.temporal as temporal
for owner in pypsa.Network.__mro__:
    for name in {"slice_network", "export_to_excel"} & set(vars(owner)):
        delattr(owner, name)
del temporal.TemporalClusteringMixin.get_segment_result
from networks import line
print(round(line([1000, 2000]).gas.optimize().objective))
"""
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert run.stdout.split()[-1:] == [str(20 * 3000)], run.stderr
    assert all(f".{name}," in run.stderr for name in ("slice_network", "get_segment_result"))


def test_the_hook_refuses_to_run_where_its_results_could_not_be_written(monkeypatch):
    monkeypatch.setattr("pypsa_gas.patches.MISSING", ["post_processing"])
    with pytest.raises(GasError, match="no method 'post_processing'"):
        line([1000]).optimize(extra_functionality=pypsa_gas.extra_functionality("pelp"))
