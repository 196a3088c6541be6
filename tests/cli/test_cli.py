import json
import subprocess
import sys

import pandas as pd
import pypsa
import pytest
from networks import line

from pypsa_gas.cli import main


@pytest.fixture
def saved(tmp_path):
    def save(n):
        n.export_to_netcdf(tmp_path / "in.nc")
        return str(tmp_path / "in.nc")

    return save


@pytest.mark.slow
def test_the_demo_shows_linepack_deciding(capsys, tmp_path):
    assert main(["demo", "--report", str(tmp_path / "r.html")]) == 0
    cuts = next(row for row in capsys.readouterr().out.splitlines() if row.startswith("Power cuts"))
    steady, dynamic = map(float, cuts.split()[-2:])
    assert steady > 500 and dynamic == 0
    assert "calm winter evening" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_json_stands_alone_on_standard_output(saved, tmp_path):
    path, out = saved(line([1000, 3000])), tmp_path / "out.nc"
    flags = [
        "--json",
        "--solver",
        "highs",
        "--solver-option",
        "output_flag=true",
        "--verify",
        "-o",
        out,
    ]
    run = subprocess.run(
        [sys.executable, "-m", "pypsa_gas", "solve", path, *flags], capture_output=True, text=True
    )
    result = json.loads(run.stdout)
    assert run.returncode == 0 and "round 1" in run.stderr
    assert result["objective"] == pytest.approx(80_000) and result["gas_shed_t"] < 1e-3
    assert "ok" in result["verify"]
    assert pypsa.Network(out).gas.nodes_t.pressure.shape == (2, 2)
    assert main(["solve", path, "--start", str(out), "-q"]) == 0
    assert main(["report", str(out), "-o", str(tmp_path / "r.html")]) == 0


@pytest.mark.slow
def test_an_infeasible_network_exits_with_1_and_its_explanation(saved, capsys, tmp_path):
    assert main(["solve", saved(line(5000, shedding=False)), "-o", str(tmp_path / "out.nc")]) == 1
    assert "'city' would need" in capsys.readouterr().out
    assert not (tmp_path / "out.nc").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--method", "pelpp"], "Did you mean 'pelp'"),
        (["--step", "fortnight"], "'fortnight'"),
        (["--segment-length", "-3"], "above 0"),
        (["-o", "nowhere/out.nc"], "no folder nowhere"),
        (["--warmup-step", "15min"], "--start warmup"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(saved, capsys, flags, words):
    assert main(["solve", saved(line(1000)), *flags]) == 2
    out, error = capsys.readouterr()
    assert out == "" and words in error


def test_an_unknown_flag_gets_a_suggestion(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "x", "--segment-lenght", "5"])
    assert "Did you mean '--segment-length'" in capsys.readouterr().err


@pytest.mark.slow
def test_an_hourly_run_can_warm_up_at_the_papers_step(data, capsys):
    flags = [
        "--step",
        "1h",
        "--segment-length",
        "inf",
        "--start",
        "warmup",
        "--warmup-step",
        "15min",
        "--no-refine",
        "--json",
    ]
    assert main(["solve", str(data / "cases" / "case_a"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(1436426.6, rel=1e-5)


@pytest.mark.slow
def test_compare_prints_and_saves_a_row_for_each_run(saved, capsys, tmp_path):
    flags = ["--methods", "slp,milp", "--step", "1h", "2h", "--no-overestimator", "--planes", "4"]
    assert main(["compare", saved(line([1000, 3000])), *flags, "-o", str(tmp_path / "t.csv")]) == 0
    assert capsys.readouterr().out.count("optimal") == 4
    assert pd.read_csv(tmp_path / "t.csv").objective.tolist() == pytest.approx([80_000] * 4)


def test_convert_goes_from_gaslib_to_pandapipes_and_on_to_netcdf(data, tmp_path):
    json_file, netcdf = str(tmp_path / "n.json"), str(tmp_path / "n.nc")
    assert main(["convert", str(data / "gaslib" / "GasLib-11.zip"), json_file]) == 0
    assert main(["convert", json_file, netcdf]) == 0
    assert pypsa.Network(netcdf).gas.pipes.length.tolist() == pytest.approx([55] * 8)
