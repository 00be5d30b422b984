import pandas as pd
import pytest

from benchmarks.targets import verdicts


def fits(case, method, errors, coverage=0.95, length=1.0):
    columns = {"coverage": coverage, "interval_length": length, "interval_score": length}
    return pd.DataFrame({"seed": range(len(errors)), "error": errors}).assign(
        case=case, method=method, **columns
    )


def judged(*frames, lengths=None):
    return {verdict.target: verdict.met for verdict in verdicts(pd.concat(frames), lengths or {})}


@pytest.mark.parametrize(("errors", "met"), [([0.095, 0.115], True), ([0.105, 0.125], False)])
def test_an_error_is_met_within_two_monte_carlo_errors(errors, met):
    assert judged(fits("A-200", "default", errors))["error at most"] is met


@pytest.mark.parametrize(("coverage", "met"), [(0.99, True), (0.92, False)])
def test_coverage_is_a_lower_limit(coverage, met):
    assert judged(fits("A-200", "default", [0, 0], coverage))["coverage at least"] is met


@pytest.mark.parametrize(("errors", "met"), [([0.084, 0.884], True), ([0.086, 0.886], False)])
def test_a_fixed_collection_gets_rounding_and_no_other_allowance(errors, met):
    assert judged(fits("acic", "default", errors))["error at most"] is met


def test_a_peer_is_compared_on_shared_draws_only():
    ours, theirs = fits("nmes", "default", [0.3, 0.3, 0.0, 0.0]), fits("nmes", "bcf", [0.2, 0.2])
    assert judged(ours, theirs)["error at most BCF's"] is False


def test_a_generator_is_held_to_the_better_peer():
    errors = {"default": 1.1, "bcf": 5.0, "forest": 1.0}
    result = judged(*(fits("rare", method, [error] * 2) for method, error in errors.items()))
    assert result == {"error below both peers'": False, "error at most 1.2 × theirs": True}


def test_coverage_bought_with_width_is_a_miss():
    result = judged(fits("C-200", "default", [0, 0], length=1.3), lengths={"C-200": 1.0})
    assert result["length at most 1.2 × the published global GP's"] is False


@pytest.mark.parametrize(("error", "met"), [(0.69, True), (0.71, False)])
def test_a_field_case_is_held_to_a_share_of_the_boosted_error(error, met):
    ours = fits("campaign", "default", [error - 0.2, error + 0.2], coverage=0.89)
    assert judged(ours, fits("campaign", "boosted", [1.0, 1.0])) == {
        "coverage at least": False,
        "error at most 0.7 × the boosted R-learner's": met,
    }
