import json

import numpy as np
import pandas as pd
import pytest

from csm_stream.cli.main import main
from tests.made_up import chain, normal_rows


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(normal_rows(rng, 400, chain(3, 0.8)) + 20, columns=["flow", "=level", "heat"])
    frame["load"], frame["setpoint"] = rng.normal(size=400), 7
    frame["heat"] += 3 * frame["load"]
    frame.index = pd.date_range("2026-01-01", periods=400, freq="min", name="time")
    dirty = frame.copy()
    dirty.iloc[50, 1], dirty.iloc[60, 0], dirty.iloc[70, 3] = 35, np.nan, np.nan
    dirty.to_csv("in.csv")
    return frame


def test_json_in_a_pipe_with_the_cleaned_table_and_a_report(table, capfd, tmp_path):
    assert main(["fit", "in.csv", "--covariates", "load", "--cleaned", "clean.csv", "--report", "fit.html"]) == 0
    out, notices = capfd.readouterr()
    result = json.loads(out)
    assert result["outliers_by_channel"] == {"flow": 0, "=level": 1, "heat": 0}
    assert (result["outliers"][0]["index"], result["outliers"][0]["time"]) == (50, "2026-01-01T00:50:00.000000Z")
    assert sorted(edge["channels"] for edge in result["edges"][:2]) == [["=level", "heat"], ["flow", "=level"]]
    slope = next(c for c in result["coefficients"] if (c["channel"], c["term"]) == ("heat", "load"))
    assert slope["low"] < slope["mean"] == pytest.approx(3, abs=0.15)
    assert "not varying: setpoint" in notices
    assert "1 of the rows lack a covariate" in notices
    cleaned = pd.read_csv("clean.csv", index_col=0)
    assert list(cleaned) == ["flow", "'=level", "heat", "load", "setpoint"]
    errors = abs(cleaned.to_numpy() - table.to_numpy())
    assert np.argwhere(errors > 1e-9).tolist() == [[50, 1], [60, 0]]
    assert np.nanmax(errors) < 2
    assert (tmp_path / "fit.html").read_text().lower().startswith("<!doctype html")


@pytest.mark.parametrize("transform", ["log-return", "difference"])
def test_a_bad_tick_is_replaced_with_no_echo_and_a_lasting_step_stays(tmp_path, monkeypatch, capfd, transform):
    monkeypatch.chdir(tmp_path)
    true = (100 * np.exp(0.004 * normal_rows(np.random.default_rng(0), 400, chain(2, 0.9)).cumsum(0))).round(2)
    true[200:, 1] += 30
    given = true.copy()
    given[300, 0] *= 10
    pd.DataFrame(given, columns=["a", "b"]).to_csv("in.csv", index=False)
    assert main(["fit", "in.csv", "--transform", transform, "--cleaned", "clean.csv"]) == 0
    outliers = json.loads(capfd.readouterr().out)["outliers"]
    assert [(cell["index"], cell["channel"]) for cell in outliers] == [(300, "a"), (200, "b")]
    cleaned = pd.read_csv("clean.csv").to_numpy()
    assert np.argwhere(cleaned != true).tolist() == [[300, 0]]
    assert cleaned[300, 0] == round(cleaned[300, 0], 3) == pytest.approx(true[300, 0], abs=0.6)


def test_text_names_the_outlying_cell_and_a_short_chain_warns(table, capfd):
    assert main(["fit", "in.csv", "--format", "text", "--draws", "20"]) == 0
    out, notices = capfd.readouterr()
    assert out.splitlines()[-1].split()[:4] == ["50", "2026-01-01T00:50:00.000000Z", "=level", "35"]
    assert "has not mixed well" in notices


def test_a_transform_gives_expected_values_in_the_files_units(tmp_path, capfd):
    prices = 100 * np.exp(np.cumsum(normal_rows(np.random.default_rng(1), 300, chain(2, 0.9)) / 100, axis=0))
    prices[200:, 0] *= 1.3
    pd.DataFrame(prices, columns=["a", "b"]).to_csv(tmp_path / "prices.csv", index=False)
    assert main(["fit", str(tmp_path / "prices.csv"), "--transform", "log-return"]) == 0
    first = json.loads(capfd.readouterr().out)["outliers"][0]
    assert (first["index"], first["channel"]) == (200, "a")
    assert first["expected"] == pytest.approx(prices[200, 0] / 1.3, rel=0.02)


@pytest.mark.parametrize("lowest", [0, -180])
def test_an_angle_crosses_the_ends_of_its_circle_and_is_mended_on_it(command, lowest):
    turns = 12 * normal_rows(np.random.default_rng(2), 400, chain(2, 0.9))
    true = (turns % 360 + lowest).round(1)
    given = true.copy()
    given[100, 0], given[200, 1] = (turns[100, 0] + 120) % 360 + lowest, 9999
    pd.DataFrame(given, columns=["a", "b"]).to_csv("in.csv", index=False)
    result = json.loads(command("fit", "in.csv", "--transform", "angle", "--cleaned", "clean.csv").out)
    assert [(cell["index"], cell["channel"]) for cell in result["outliers"]] == [(200, "b"), (100, "a")]
    assert np.sqrt(np.diag(result["covariance"]["mean"])) == pytest.approx(12, abs=2)
    cleaned = pd.read_csv("clean.csv").to_numpy()
    assert lowest <= cleaned.min() < cleaned.max() <= lowest + 360
    assert abs((cleaned - true + 180) % 360 - 180).max() < 20


def test_counts_are_judged_by_their_roots(command):
    counts = np.random.default_rng(3).poisson([3, 40], (400, 2))
    counts[100, 0], counts[200, 1] = 40, -1
    pd.DataFrame(counts, columns=["a", "b"]).to_csv("in.csv", index=False)
    result = json.loads(command("fit", "in.csv", "--transform", "count").out)
    expected = {(cell["index"], cell["channel"]): cell["expected"] for cell in result["outliers"]}
    assert expected == pytest.approx({(100, "a"): 3, (200, "b"): 40}, rel=0.15)
    assert np.diag(result["covariance"]["mean"]) == pytest.approx(1, abs=0.2)


def test_transforms_are_found_only_where_auto_is_given(command):
    rng = np.random.default_rng(4)
    totals = rng.uniform(5, 9, (600, 2)).cumsum(0)
    pd.DataFrame({"meter": totals[:, 0], "other": totals[:, 1], "heat": rng.normal(20, 1, 600)}).to_csv("in.csv")
    quick = "fit", "in.csv", "--draws", 50, "--burn-in", 50
    assert json.loads(command(*quick).out)["transforms"] == {}
    assert json.loads(command(*quick, "--transform", "none").out)["transforms"] == {}
    done = command(*quick, "--transform", "auto,other=none")
    assert json.loads(done.out)["transforms"] == {"meter": "rate"}
    assert "transforms: meter=rate\n" in done.said


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("in.csv --cleaned in.csv", 2, "would overwrite the input"),
        ("in.csv --covariates lod", 2, "--covariates names no channel: 'lod'; did you mean 'load'?"),
        ("in.csv --variant t", 2, "variant: expected one of"),
        ("in.csv --columns setpoint", 1, "nothing to fit"),
        ("absent.csv", 1, "absent.csv"),
    ],
)
def test_refusals_name_their_cause(table, capfd, arguments, status, cause):
    assert main(["fit", *arguments.split()]) == status
    assert cause in capfd.readouterr().err
