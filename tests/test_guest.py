"""The package leaves the process as it found it."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import shap
import torch
from threadpoolctl import threadpool_info

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.datasets import make_setup
from ppk_torch.errors import DataWarning
from ppk_torch.runtime.threads import workers
from ppk_torch.runtime.warning import silenced, warn
from tests.studies import draw, fitted

DATA = make_setup("D", 300)


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_fits_in_threads_leave_the_thread_counts_and_the_filters_alone(two_threads):
    def settings():
        pools = [pool["num_threads"] for pool in threadpool_info()]
        return in_a_new_thread(torch.get_num_threads), list(warnings.filters), pools

    def fit(n_regions):
        model = PropensityPatchworkKriging(n_regions=n_regions, n_inducing_points=8)
        model.fit(DATA.X, DATA.y, treatment=DATA.treatment)
        return torch.get_num_threads()

    before, interval = settings(), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(fit, [2, 3, 4, 2])) == [2] * 4
    finally:
        sys.setswitchinterval(interval)
    assert settings() == before


def test_the_first_fit_of_a_process_adds_no_filter():
    code = """
import warnings
from ppk_torch import PropensityPatchworkKriging, datasets
data, before = datasets.make_setup("B", 60), list(warnings.filters)
PropensityPatchworkKriging().fit(data.X, data.y, treatment=data.treatment).effect_table()
assert warnings.filters == before
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_thread_that_starts_during_a_fit_has_all_its_threads(two_threads):
    both = threading.Barrier(2, timeout=30)
    with workers(2, torch.device("cpu")) as pool:
        assert list(pool.map(lambda _: (both.wait(), torch.get_num_threads())[1], "ab")) == [1, 1]
        assert in_a_new_thread(torch.get_num_threads) == 2


def test_silencing_one_thread_leaves_the_others_warnings():
    with warnings.catch_warnings(record=True, action="always") as caught, silenced(DataWarning):
        warn("here", DataWarning)
        in_a_new_thread(lambda: warn("there", DataWarning))
    assert [str(each.message) for each in caught] == ["there"]


@pytest.mark.parametrize(
    "line",
    [
        "from ppk_torch import PropensityPatchworkKriging",
        "from ppk_torch import PatchworkLinearOperator",
        "from ppk_torch import PatchworkGP",
        "from ppk_torch.report import write_report",
    ],
)
def test_importing_prints_nothing_even_where_torch_warns_of_its_jit(line):
    code = f"""
import torch, warnings
torch.jit.script = lambda f: warnings.warn("`torch.jit.script` is deprecated", FutureWarning) or f
{line}
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout + done.stderr == ""


def test_feature_names_exist_only_where_x_had_names():
    unnamed = PropensityPatchworkKriging(optimizer=None).fit(
        DATA.X, DATA.y, treatment=DATA.treatment
    )
    assert not hasattr(unnamed, "feature_names_in_")
    assert unnamed.n_features_in_ == 6
    assert fitted().feature_names_in_.tolist() == ["age", "income", "city"]


def test_shaps_kernel_explainer_splits_the_effect_among_the_covariates():
    model, X = fitted(), draw()[0]
    explainer = shap.KernelExplainer(model.effect, X[:20])
    values = explainer.shap_values(X[20:30], silent=True)
    np.testing.assert_allclose(values.sum(1) + explainer.expected_value, model.effect(X[20:30]))
    assert np.abs(values).mean(0).argmax() == 2
    assert model.feature_names_in_.tolist() == ["age", "income", "city"]
