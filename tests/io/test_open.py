import pandas as pd
import pytest
from test_read_case import write
from test_read_gaslib import NET, archive
from test_read_matgas import saved

from pypsa_gas import GasError, demo_network, write_pandapipes
from pypsa_gas.cli import main
from pypsa_gas.io.open import open_network
from pypsa_gas.io.save import save_table


@pytest.mark.slow
def test_each_kind_is_told_apart(tmp_path):
    n = open_network(write(tmp_path / "case"), step="30min")
    assert len(n.snapshots) == 2
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "csv")
    for name in ("n.nc", "csv"):
        assert open_network(tmp_path / name).gas.pipes.length.item() == 42
    assert open_network(archive(tmp_path), scenario="mild").gas.pipes.length.item() == 20
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/grid.net").write_text(NET, "utf-8")
    assert open_network(tmp_path / "lib").name == "grid"


def test_an_encoding_reaches_each_reader(tmp_path, capsys):
    # Nothing detects this one, not even in plain letters.
    case = write(tmp_path / "case", lambda text: text.encode("cp500"))
    (net := tmp_path / "grid.net").write_text(NET, "cp500")
    write_pandapipes(demo_network(), document := tmp_path / "net.json")
    document.write_text(document.read_text("ascii"), "cp500")
    for path in (case, saved(tmp_path, encoding="cp500"), net, document):
        assert len(open_network(path, encoding="cp500").gas.pipes)
        with pytest.raises(GasError):
            open_network(path)
    assert main(["convert", str(case), str(tmp_path / "n.nc"), "--encoding", "ebcdic"]) == 2
    assert "encoding is 'ebcdic'" in capsys.readouterr().err


def test_matgas_and_a_limit_on_size(tmp_path):
    assert open_network(saved(tmp_path)).gas.pipes.length.item() == 40
    with pytest.raises(GasError, match="raise max_size"):
        open_network(saved(tmp_path), max_size=1e-6)


def test_pandapipes_json(data):
    assert len(open_network(data / "pandapipes" / "pipe_1_PC.json").gas.pipes) == 1


@pytest.mark.parametrize("name", ["a.nc", "a.zip", "a.net", "a.json", "a.m", "a.scn", "a.xlsx"])
def test_missing_and_corrupt_files(tmp_path, name):
    with pytest.raises(GasError, match=f"{name} does not exist"):
        open_network(tmp_path / name)
    (tmp_path / name).write_bytes(b"\x89 not what the name says")
    with pytest.raises(GasError, match=name):
        open_network(tmp_path / name)


def test_an_empty_folder_and_options_that_do_not_apply(tmp_path):
    with pytest.raises(GasError, match="holds no gas_nodes.csv"):
        open_network(tmp_path)
    with pytest.raises(GasError, match="step applies to a case folder"):
        open_network(archive(tmp_path), step="1h")
    with pytest.raises(GasError, match="scenario applies to a GasLib network"):
        open_network(write(tmp_path / "case"), scenario="cold")


def test_saved_headers_and_cells_stay_text(tmp_path):
    save_table(pd.DataFrame({"=1+1": ["@a"], "cost": [-2.0]}), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().split() == ["'=1+1,cost", "'@a,-2.0"]
