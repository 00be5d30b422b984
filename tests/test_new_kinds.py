"""A treatment and an outcome that the package has never heard of, written against its protocols."""

import html
import pickle
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.data.sampling import Sampling
from ppk_torch.errors import InputError, ModelFileError
from ppk_torch.families.binary import Binary
from ppk_torch.families.protocol import Outcomes
from ppk_torch.fitting.pooling import Pools
from ppk_torch.report import write_report
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.influence import CrossFitted, Equation
from ppk_torch.treatments.protocol import Nuisance, Score
from ppk_torch.treatments.two_arms import TwoArms, TwoArmsAssignment

N_ROWS = 1500


class Instrumented(TwoArms):
    """Two arms, beside a yes/no instrument z that moves the outcome only through them."""

    further_columns = ("instrument",)
    nouns = TwoArms.nouns._replace(
        assumption="These are causal effects if the instrument is valid."
    )
    refusals = TwoArms.refusals | {
        feature: f"{feature} cannot be combined with an instrument for {{name!r}}."
        for feature in ("target", "confounding_bounds", "score")
    }

    def regressions(self, rows):
        z = rows.further[:, 0]
        by_instrument = [Nuisance(z == value, rows.t[z == value]) for value in (0, 1)]
        return [*super().regressions(rows), Nuisance(slice(None), z), *by_instrument]

    def assignment(self, rows, regressed):
        plain, propensities = super().assignment(rows, regressed[:1])
        others = (score for score, _ in regressed[1:])
        return InstrumentedAssignment(plain.score, *others), propensities


@dataclass(frozen=True)
class InstrumentedAssignment(TwoArmsAssignment):
    """The effect's centred load is E[t | z, x] − E[t | x]. The rest of t has a constant."""

    instrument: Score
    without_instrument: Score
    with_instrument: Score

    has_arms = False
    n_constant_loads = 1

    def _push(self, x, further):
        """E[t | z, x] − E[t | x], and its variance given x."""
        chance = expit(self.instrument(x))
        compliance = expit(self.with_instrument(x)) - expit(self.without_instrument(x))
        return (further[:, 0] - chance) * compliance, chance * (1 - chance) * compliance**2

    def loads(self, t):
        return np.column_stack([t, 0 * t])

    def observed_loads(self, x, t, further):
        expected = self.propensities(x()) + self._push(x(), further)[0]
        return np.column_stack([expected, t - expected])

    def mean_loads(self, x, index, given):
        return self.loads(super().mean_loads(x, index, given)[:, 0])

    def tracked_mean_loads(self, logits, index):
        return [index.sigmoid(), 0 * index]

    def cross_fitted(self, rows, pair, x, observed, own):
        push, variance = self._push(x(), observed.further)
        sign = pair[1] - pair[0]
        return InstrumentedRows(**vars(rows), push=sign * push, variance=variance)


@dataclass(frozen=True, kw_only=True)
class InstrumentedRows(CrossFitted):
    push: np.ndarray
    variance: np.ndarray

    def centred_treatment(self):
        return self.push

    def equation(self, target, clip):
        correction = self.push / self.variance * self.residual
        control = self.control_outcome + self.residual - self.propensity * correction
        everybody = np.ones_like(control)
        return Equation(self.effect + correction, everybody, everybody == 0, control)


@dataclass(frozen=True)
class Censored(Binary):
    """The last interval in which a person was seen, from 1, and whether an event ended it.

    μ is the hazard in an interval, and y is about the risk of an event by the ``horizon``.
    """

    horizon: int

    name, further_columns = "censored", ("event",)
    description = "The outcome is modelled by its hazard in each interval, {reason}."

    def read(self, first, further, sampling):
        intervals = np.arange(1, self.horizon + 1)
        at_risk, last = intervals <= first[:, None], intervals == first[:, None]
        event = last & (further == 1)
        weights, total = sampling.row_weights(len(first)), sampling.shards.sum
        leaving = total(weights @ (last & ~event)) / total(weights @ (at_risk & ~event))
        # An event also stands for those of people who had been lost by then.
        followed = np.r_[1, np.cumprod(1 - leaving[:-1])]
        return Outcomes(event @ (1 / followed), np.where(at_risk, event, np.nan))

    def outcome_name(self, column):
        return f"the risk within {self.horizon} {column}"

    def expected(self, mean):
        return 1 - (1 - mean) ** self.horizon, self.horizon * (1 - mean) ** (self.horizon - 1)


class Study(NamedTuple):
    options: dict
    X: pd.DataFrame
    y: pd.Series | pd.DataFrame
    treatment: pd.Series | pd.DataFrame
    untreated: np.ndarray  # each row's expected outcome without treatment
    effect: np.ndarray
    naive: float  # what the average would be taken for without the further column

    def fit(self, **options):
        model = PropensityPatchworkKriging(**self.options, **options)
        return model.fit(self.X, self.y, treatment=self.treatment)


@cache
def instrumented(seed=0):
    """A hidden cause of the outcome also decides who ignores the instrument."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (N_ROWS, 2)), columns=["age", "income"])
    hidden = rng.normal(size=N_ROWS)
    z = rng.random(N_ROWS) < expit(0.5 * X.income)
    t = 2 * z - 1 + 0.3 * X.income + hidden > 0
    untreated, effect = X.income.to_numpy(), 1 + X.age.to_numpy()
    y = untreated + t * effect + hidden + 0.3 * rng.normal(size=N_ROWS)
    naive = (y - untreated)[t].mean() - (y - untreated)[~t].mean()
    options = {"treatment_kind": Instrumented("course", (0, 1))}
    treatment = pd.DataFrame({"course": 1 * t, "invited": 1 * z})
    return Study(options, X, y.rename("wage"), treatment, untreated, effect, naive)


@cache
def censored(seed=0):
    """Three in ten of those still at risk are lost after each interval."""
    rng, horizon = np.random.default_rng(seed), 6
    X = pd.DataFrame(rng.uniform(-1, 1, (N_ROWS, 2)), columns=["age", "income"])
    t = rng.random(N_ROWS) < expit(0.5 * X.income.to_numpy())
    hazards = expit(-3.2 + 0.8 * X.income.to_numpy() + np.array([[0], [2]]))
    event, lost = rng.geometric(np.where(t, *hazards[::-1])), rng.geometric(0.3, N_ROWS)
    y = pd.DataFrame({"months": np.minimum(event, lost), "relapsed": event <= lost})
    untreated, treated = 1 - (1 - hazards) ** horizon
    seen = y.relapsed & (y.months <= horizon)
    naive = seen[t].mean() - seen[~t].mean()
    treatment = pd.Series(1 * t, name="course")
    return Study(
        {"family": Censored(horizon)}, X, y, treatment, untreated, treated - untreated, naive
    )


@cache
def fitted(study):
    return study().fit()


each_kind = pytest.mark.parametrize("study", [instrumented, censored])


@each_kind
@pytest.mark.parametrize("method", ["aipw", "posterior"])
def test_the_average_is_the_true_one_and_not_the_naive_one(study, method):
    average, truth = fitted(study).average_effect(method=method).iloc[0], study().effect.mean()
    assert (
        abs(average["estimate"] - truth) < 2.5 * average["std_error"] < abs(study().naive - truth)
    )


@each_kind
def test_the_rows_effects_and_outcomes_are_the_true_ones(study):
    model, data = fitted(study), study()
    size = data.effect.mean()
    assert np.abs(model.effect(data.X) - data.effect).mean() < 0.3 * size
    outcomes = model.predict(data.X, treatment=0)
    assert np.abs(outcomes - data.untreated).mean() < 0.2 * size
    lower, upper = model.predict_interval(data.X, treatment=0)
    assert ((lower < outcomes) & (outcomes < upper)).all()


@each_kind
def test_new_rows_are_read_as_the_training_rows_were(study):
    new = study(seed=1)
    slope = fitted(study).calibration(new.X, new.y, treatment=new.treatment).loc["average"]
    assert abs(slope["estimate"] - 1) < 3 * slope["std_error"] < 0.5


@pytest.mark.parametrize(
    ("study", "words"),
    [(instrumented, "if the instrument is valid"), (censored, "the risk within 6 months")],
)
def test_the_report_has_the_kinds_own_words_and_every_check(study, words, tmp_path):
    write_report(fitted(study), tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert words in page
    assert "Can the model pick out the rows that benefit most?" in page
    assert ("hidden confounder" in page) == (study is censored)


@pytest.mark.parametrize(
    ("study", "name"), [(instrumented, "Instrumented"), (censored, "Censored")]
)
def test_a_model_file_and_the_papers_preset_refuse_the_kind_by_name(study, name, tmp_path):
    copy = pickle.loads(pickle.dumps(fitted(study)))
    with pytest.raises(ModelFileError, match=name):
        copy.set_params(family="auto", treatment_kind="auto").save(tmp_path / "model.ppk")
    with pytest.raises(InputError, match=f"paper's model cannot take the .* {name}"):
        study().fit(preset="paper")


def test_what_a_treatment_lists_among_its_refusals_is_refused():
    model, data = fitted(instrumented), instrumented()
    with pytest.raises(InputError, match=r"confounding_bounds cannot .* for 'course'"):
        model.confounding_bounds()
    with pytest.raises(InputError, match="score cannot"):
        model.score(data.X, data.y, treatment=data.treatment)


def test_a_further_column_that_is_absent_or_has_gaps_is_named():
    data = instrumented()
    with pytest.raises(InputError, match=r"needs 2 columns.* treatment and instrument"):
        data._replace(treatment=data.treatment["course"]).fit()
    data = censored()
    gaps = data.y.assign(relapsed=(1.0 * data.y.relapsed).mask(data.y.index == 3))
    with pytest.raises(InputError, match="The event 'relapsed' is missing"):
        data._replace(y=gaps).fit()


def test_rows_pool_as_their_working_rows_would_unless_a_further_column_differs():
    rng = np.random.default_rng(0)
    x, t = 1.0 * rng.integers(2, size=(60, 1)), 1.0 * rng.integers(2, size=(60, 2))
    working = np.where(np.arange(3) <= rng.integers(3, size=(60, 1)), rng.random((60, 3)), np.nan)
    sampling = Sampling(rng.random(60), None, ALONE)
    found = Pools.of(x, t, x[:, 0], sampling).moments(Outcomes(working[:, 0], working))

    row, _ = np.nonzero(present := ~np.isnan(working))
    long = replace(sampling, weights=sampling.weights[row])
    pools, y = Pools.of(x[row], t[row] @ [1, 2], x[row, 0], long), working[present]
    expected = pools.mean(y), pools.counts(), pools.scatter(y)
    # Pools with the same covariates are ordered by a hash of the treatment as it is coded.
    assert_allclose(*(sorted(zip(*each, strict=True)) for each in (found, expected)))
