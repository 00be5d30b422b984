import numpy as np
import pytest

from ppk_torch.diagnostics.heterogeneity import heterogeneity_test
from tests.studies import fitted, oracle_rows


@pytest.mark.parametrize("uneven", [False, True])
def test_a_constant_effect_is_rarely_rejected(uneven):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(200):
        x = rng.standard_normal((300, 3))
        noise = np.exp(x[:, 1]) if uneven else 1.0
        observed = oracle_rows(x, np.full(300, 2.0), rng, noise)
        p_values.append(heterogeneity_test(x, observed)["p_value"])
    assert np.mean(np.array(p_values) < 0.05, axis=0).max() <= 0.08
    assert np.mean(np.array(p_values)[:, 0] < 0.5) > 0.3


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("trend", lambda x: 0.15 * x.sum(axis=1)),
        ("step", lambda x: 2.0 * (x[:, 2] > 1.28)),
        ("interaction", lambda x: x[:, 1] * x[:, 2]),
    ],
)
def test_each_kind_of_variation_is_found_by_its_own_part(kind, shape):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((2000, 5))
    p_values = heterogeneity_test(x, oracle_rows(x, shape(x), rng))["p_value"]
    assert p_values["any"] < 0.001
    assert p_values[kind] < 0.001


def test_a_fitted_model_finds_the_difference_between_cities():
    assert fitted().heterogeneity_test().loc["any", "p_value"] < 0.001
