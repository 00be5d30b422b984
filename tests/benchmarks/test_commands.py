"""Each command, in its smallest form, from its options to its files."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import (
    ablation,
    accuracy,
    contest,
    designs,
    floors,
    growth,
    in_use,
    inference,
    kriging,
    large_clusters,
    likelihood,
    optimisation,
    parts,
    picture,
    placebo,
    shards,
    speed,
    spend,
    studies,
    timing,
)
from benchmarks.cases import CASES
from benchmarks.paper import consistency, fits, intervals, k_and_b, nmes, simulation
from benchmarks.paper.dense import DenseModel
from benchmarks.paper.simulation_tables import agreement

ONCE = ["--quick", "--replications", "1"]


@pytest.mark.usefixtures("brief_tuning")
def test_accuracy_judges_the_cases_it_ran_and_names_those_it_skipped(tmp_path, folders, capsys):
    accuracy.main([*ONCE, "--methods", "default", "--cases", "B-200", "ihdp", *folders])
    assert "| B-200 | error at most |" in (tmp_path / "accuracy.md").read_text(encoding="utf-8")
    assert "Skipped ihdp" in capsys.readouterr().err


def test_leaving_a_part_out_changes_the_fit_and_no_stitching_widens_the_jump(tmp_path, folders):
    ablation.main([*ONCE, "--without", "averaging", "stitching", *folders])
    records = {
        path.parent.name: json.loads(path.read_text()) for path in tmp_path.glob("cache/**/*.json")
    }
    assert records["averaging"]["interval_length"] != records["nothing"]["interval_length"]
    assert records["stitching"]["jump"] > records["nothing"]["jump"]


@pytest.mark.usefixtures("brief_tuning")
def test_the_parts_and_the_optimisation_report_their_tables(tmp_path, folders):
    parts.main(["--quick", *folders])
    assert "| PatchworkLeaveOneOut |" in (tmp_path / "parts.md").read_text(encoding="utf-8")
    optimisation.main(["regret", "--quick", *folders])
    assert "| difference | 1 |" in (tmp_path / "optimisation.md").read_text(encoding="utf-8")


@pytest.mark.usefixtures("brief_tuning")
def test_inference_reports_the_coverage_of_both_methods(tmp_path, folders, monkeypatch):
    monkeypatch.setattr(inference, "POPULATION_ROWS", 20_000)
    inference.main([*ONCE, "--parts", "simulations", *folders])
    page = (tmp_path / "inference.md").read_text(encoding="utf-8")
    assert all(f"| D | {method} | 1 |" in page for method in ("aipw", "posterior"))


def test_the_placebo_reports_a_share_for_every_check(tmp_path, folders):
    placebo.main([*ONCE, "--designs", "good overlap", *folders])
    [path] = tmp_path.glob("cache/**/*.json")
    shares = json.loads(path.read_text())
    assert all(f"| {name} |" in (tmp_path / "placebo.md").read_text("utf-8") for name in shares)
    assert 0 <= np.mean(list(shares.values())) < 0.5


def test_the_contest_scores_the_effect_on_the_treated(tmp_path, folders):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    t = rng.binomial(1, np.where(x > 0, 0.8, 0.2))
    pd.DataFrame({"x": x}).to_csv(tmp_path / "acic2016_x.csv", index=False)
    columns = {"treatment": t, "y": 3 * t * x + rng.normal(size=400) / 5, "effect": 3 * x}
    table = pd.DataFrame({"setting": 4, "row": range(400), **columns})
    table[::-1].to_parquet(tmp_path / "acic2016_contest.parquet")
    contest.main(["--quick", "--data", str(tmp_path), *folders])
    [path] = tmp_path.glob("cache/**/*.json")
    assert abs(json.loads(path.read_text())["posterior error"]) < 0.05


def test_the_likelihood_is_timed_beside_its_floor_and_the_grid(tmp_path, folders):
    likelihood.main(["--quick", "--threads", "1", *folders])
    page = (tmp_path / "likelihood.md").read_text(encoding="utf-8")
    assert all(f"| {row}" in page for row in ("stock GPyTorch", "Cholesky", "lbfgs", "grid"))


@pytest.mark.usefixtures("brief_tuning")
def test_each_hot_step_stands_beside_its_floor(tmp_path, folders):
    floors.main(["--quick", *folders])
    total = (tmp_path / "floors.md").read_text(encoding="utf-8").splitlines()[-1].split("|")
    assert total[1].strip() == "the fit"
    assert int(total[4].strip(" %")) > 0


@pytest.mark.usefixtures("brief_tuning")
def test_answers_are_asked_of_ten_times_the_groups(tmp_path, folders):
    growth.main(["--quick", "--sizes", "groups", *folders])
    assert "| groups | compare_groups |" in (tmp_path / "growth.md").read_text(encoding="utf-8")


def test_speed_measures_a_fit_in_its_own_process(tmp_path, folders):
    speed.main(["--parts", "peers", "--quick", "--methods", "default", "--threads", "1", *folders])
    row = (tmp_path / "speed.md").read_text(encoding="utf-8").splitlines()[-1].split("|")
    assert float(row[5]) < CASES["B-1000"].draw(0).effect_test.var() / 4
    assert (tmp_path / "speed.png").exists()


def test_spending_is_fitted_in_both_families_and_only_one_stays_above_zero(tmp_path, folders):
    rng = np.random.default_rng(0)
    arms = ["No E-Mail", "Womens E-Mail", "Mens E-Mail"]
    table = pd.DataFrame({"history": rng.normal(size=450), "segment": rng.choice(arms, 450)})
    table = table.assign(visit=0, conversion=0, spend=rng.poisson(np.exp(2 * table.history - 2)))
    table.to_csv(tmp_path / "hillstrom.csv", index=False)
    spend.main(["--quick", "--data", str(tmp_path), *folders])
    records = [json.loads(path.read_text()) for path in tmp_path.glob("cache/**/*.json")]
    above_zero = {record["family"]: record["least expected amount"] > 0 for record in records}
    assert above_zero == {"nonnegative": True, "gaussian": False}


def test_the_simulation_shares_one_tuning_and_shows_the_published_figure(tmp_path, folders):
    cell = {"setup": "A", "n": 200, "method": "PPK", "n_regions": 10, "misprint": 0}
    figures = {"mse": 7.77, "interval_length": 1, "coverage": 1, "bias": 0}
    pd.DataFrame([cell | figures]).to_csv(tmp_path / "paper_tables.csv")
    simulation.main([*ONCE, "--regions", "10", "--methods", "--data", str(tmp_path), *folders])

    lengths = pd.read_csv(tmp_path / "simulation.csv").set_index("method")["interval_length"]
    assert lengths["PPK, B = 10"] < lengths["PPK"] < lengths["local GP"]
    assert len(list(tmp_path.glob("cache/tuning-*/*/*.json"))) == 1
    assert "(7.77)" in (tmp_path / "simulation.md").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("simulation-*.png"))) == 4


def test_a_cell_agrees_up_to_a_factor_and_a_margin():
    cells = pd.DataFrame({"case": ["A-200", "B-200"], "method": "PPK", "n_regions": 2})
    result = agreement(cells.assign(mse=[0.149, 0.151]), cells.assign(mse=0.1))
    assert result["within"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("experiment", "name"),
    [(k_and_b, "k-and-b"), (consistency, "consistency"), (intervals, "intervals")],
)
@pytest.mark.usefixtures("brief_tuning")
def test_an_experiment_rewrites_the_same_table_from_its_cache(experiment, name, tmp_path, folders):
    experiment.main([*ONCE, *folders])
    first = (tmp_path / f"{name}.md").read_bytes()
    (tmp_path / f"{name}.md").unlink()
    experiment.main([*ONCE, "--cached-only", *folders])
    assert (tmp_path / f"{name}.md").read_bytes() == first
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.usefixtures("brief_tuning")
def test_nmes_runs_from_the_raw_file_with_both_outcomes(survey_dir, folders):
    nmes.main(["--quick", "--no-bcf", "--grid-rows", "50", "--data", str(survey_dir), *folders])
    page = (survey_dir / "nmes.md").read_text(encoding="utf-8")
    assert all(words in page for words in ("mean, as given", "mean, centred", "extrapolated"))
    assert len(list(survey_dir.glob("nmes-*.png"))) == 3


def test_the_dense_model_of_the_readings_is_the_packages_model():
    draw = CASES["C-200"].draw(0)
    tuned = {"lengthscale_effect": [1, 2, 4], "lengthscale_baseline": 3, "noise_variance": 0.8}
    model = fits.refit(draw, pd.DataFrame(tuned, dtype=float), 5)
    expected = fits.estimate(model, draw.X_test)
    np.testing.assert_allclose(DenseModel.of(model, draw).estimate(), expected, atol=1e-6)


@pytest.mark.usefixtures("brief_tuning")
def test_the_readmes_picture_is_drawn(tmp_path):
    picture.main([str(tmp_path / "picture.png"), "--quick"])
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_kriging_sets_the_regressor_beside_the_true_kernel(tmp_path, folders, monkeypatch):
    def in_this_process_but_for_the_peer(module, job, threads, apart=timing.in_a_process):
        is_peer = job["method"] == "true kernel"
        return apart(module, job, threads) if is_peer else kriging._serve(job)

    monkeypatch.setattr(timing, "in_a_process", in_this_process_but_for_the_peer)
    kriging.main(["--quick", *folders])
    records = {
        path.parts[-3].rsplit("-", 1)[0]: json.loads(path.read_text())
        for path in tmp_path.glob("cache/**/*.json")
    }
    assert records["ppk-torch"]["RMSE"] < 1.1 * records["true kernel"]["RMSE"]
    assert records["ppk-torch"]["jump"] < records["unstitched"]["jump"]


def test_designs_score_the_rows_and_the_average(tmp_path, folders):
    designs.main(["--quick", *folders])
    [path] = tmp_path.glob("cache/**/*.json")
    record = json.loads(path.read_text())
    assert record["row error"] < 0.3
    assert record["average's error"] < 0.1


def test_large_clusters_give_their_memory_and_the_average(tmp_path, folders):
    large_clusters.main(["--quick", *folders])
    cells = (tmp_path / "large-clusters.md").read_text("utf-8").splitlines()[-1].split("|")
    assert float(cells[4]) > 0.1
    assert abs(float(cells[5].split()[0]) - 1) < 0.4


def test_the_clustered_regression_counts_a_household_of_copies_once():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((500, 9)), columns=[*studies.VOTER, "primary_06"])
    table = table.assign(
        treatment=rng.choice([*studies.TURNOUT, "none"], 500), household=range(500)
    )
    once, twice = map(studies.clustered_regression, (table, pd.concat([table, table])))
    pd.testing.assert_frame_equal(once, twice)


def test_two_shards_are_set_beside_one_process(tmp_path, folders):
    shards.main(["--quick", "--parts", "scaling", "--ranks", "2", *folders])
    rows = (tmp_path / "shards.md").read_text(encoding="utf-8").splitlines()[-2:]
    one, two = (row.strip("| ").split(" | ") for row in rows)
    assert (one[0], two[0], one[-1]) == ("1", "2", two[-1])


@pytest.mark.usefixtures("brief_tuning")
def test_a_model_in_use_is_judged_on_later_trials(tmp_path, folders):
    in_use.main(["--quick", "--parts", "trials", *folders])
    page = (tmp_path / "in_use.md").read_text(encoding="utf-8")
    assert all(f"| {chance} |" in page for chance in ("given", "estimated"))
