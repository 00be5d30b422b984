"""Random nests of kernels against a twin that calls them, and reads nothing of their structure."""

import copy

import pytest
import torch
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from hypothesis import event, given, settings
from hypothesis import strategies as st

from ppk_torch import (
    Partition,
    PatchworkGP,
    PatchworkKernel,
    PatchworkLikelihood,
    TreatmentEffectKernel,
    TrendKernel,
)
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE
from tests.dense import DenseModel, assert_close, one_region
from tests.problems import draw, perturb

X, T, Y = draw(30)
PARTITION = Partition.fit(X, T, n_regions=3, n_boundary_points=2)
INPUTS, QUERIES = PARTITION.inputs(X, T - 0.3), PARTITION.inputs(*draw(8, seed=1)[:2])


class Renamed(TreatmentEffectKernel):
    pass


class Doubled(TreatmentEffectKernel):
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


class Squared(TreatmentEffectKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params).square()


class RenamedTrend(TrendKernel):
    pass


class DoubledTrend(TrendKernel):
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


class DoubledRBF(RBFKernel):
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


class Nothing(Kernel):
    def forward(self, x1, x2, **params):
        return 0 * x1[..., :1] @ x2[..., :1].mT


def trend_alone(kernel):
    """A copy in which every leaf and every remainder is zero."""
    if isinstance(kernel, TrendKernel):
        kernel = copy.deepcopy(kernel)
        kernel.raw_remainder_scale.data.fill_(-torch.inf)
        return kernel
    if not any(isinstance(part, TrendKernel) for part in kernel.modules()):
        return Nothing() if isinstance(kernel, Kernel) else kernel
    kernel = copy.deepcopy(kernel)
    for name, child in list(kernel.named_children()):
        setattr(kernel, name, trend_alone(child))
    return kernel


class ForwardTwin(DenseModel):
    """The effect's covariance is the kernel's at w = 1 less that at w = 0."""

    def __init__(self, kernel, treated):
        self.cuts, self.width, self.treated = kernel.cuts, 3, treated
        self.kernels = [one_region(kernel.base_kernel, k) for k in range(3)]
        self.trends = [trend_alone(each) for each in self.kernels]
        self.points, self.below = kernel.pseudo_inputs.flatten(0, 1), torch.tensor([0, 0, 1, 1])

    def _call(self, kernel, a, wa, b, wb):
        """A w of None asks for the effect."""
        if not self.treated:
            return kernel(a, b).to_dense()
        if wa is None:
            return self._call(kernel, a, 1, b, wb) - self._call(kernel, a, 0, b, wb)
        if wb is None:
            return self._call(kernel, b, None, a, wa).T
        a, b = (torch.column_stack([x, w + 0 * x[:, 0]]) for x, w in ((a, wa), (b, wb)))
        return kernel(a, b).to_dense()

    def _remainder(self, a, wa, ka, b, wb, kb):
        return sum(
            ((ka == k)[:, None] & (kb == k))
            * (self._call(whole, a, wa, b, wb) - self._call(trend, a, wa, b, wb))
            for k, (whole, trend) in enumerate(zip(self.kernels, self.trends, strict=True))
        )

    def _rows(self, inputs, effect):
        w = None if effect or not self.treated else inputs[:, 4]
        return inputs[:, :3], w, (inputs[:, 3, None] > self.cuts).sum(1)

    def free(self, a, b, effect_a=False, effect_b=False):
        a, b = self._rows(a, effect_a), self._rows(b, effect_b)
        return self._remainder(*a, *b) + self._call(self.trends[0], *a[:2], *b[:2])

    def _across(self, *rows):
        lower, upper = (self._remainder(*rows, self.points, None, self.below + s) for s in (0, 1))
        return lower - upper

    def with_jumps(self, inputs, effect=False):
        return self._across(*self._rows(inputs, effect))

    def jumps(self):
        lower, upper = (self._across(self.points, None, self.below + side) for side in (0, 1))
        return lower - upper


def compare(base, treated):
    inputs, queries = (rows if treated else rows[:, :4] for rows in (INPUTS, QUERIES))
    kernel = PatchworkKernel(base, PARTITION)
    model = perturb(PatchworkGP(inputs, Y, PatchworkLikelihood(PARTITION), kernel)).eval()
    found = model.effect(queries) if treated else model(queries)
    twin, noise = ForwardTwin(kernel, treated), model.likelihood.noise_at(inputs)
    # The nugget is a share of the variance with the trend still in it, which no call reveals.
    prior = kernel.describe(shards=ALONE).prior
    with torch.no_grad():
        shares = prior.select(torch.arange(3)).boundary().diagonal(dim1=1, dim2=2)
        plain = twin.jumps()
    nugget = (shares[:-1, 2:] + shares[1:, :2]).flatten() - plain.diagonal()
    assert nugget.min() > -1e-12
    assert nugget.max() < 1e-4 * (1 + twin.free(inputs, inputs).max())
    twin.jumps = lambda: plain + nugget.diag()
    mean, covariance = twin.posterior(inputs, Y, noise, queries, treated)
    assert_close(kernel(inputs).to_dense(), twin.covariance(inputs, inputs))
    assert_close(found.mean, mean)
    assert_close(found.covariance_matrix, covariance)


@st.composite
def nests(draw, width, depth, treated):
    """A kernel on ``width`` columns, of which the last is w if ``treated``."""
    outer, dims = width, {}
    if draw(st.integers(0, 3)) == 0:
        kept = draw(st.lists(st.integers(0, outer - 1 - treated), min_size=1, unique=True))
        dims = {"active_dims": kept + [outer - 1] * treated}
        width = len(dims["active_dims"])
    step = draw(st.sampled_from(["end", "scale", "sum", "sum", "product"][: 1 + 4 * (depth > 0)]))
    if step == "scale":
        return ScaleKernel(draw(nests(outer, depth - 1, treated)))
    if step != "end":
        first = draw(nests(width, depth - 1, treated))
        second = draw(nests(width, depth - 1, treated and draw(st.booleans())))
        kernel = first + second if step == "sum" else first * second
        kernel.active_dims = torch.tensor(dims["active_dims"]) if dims else None
        return kernel
    if treated:
        kind = draw(st.sampled_from([TreatmentEffectKernel] * 3 + [Renamed, Doubled, Squared]))
        return kind(*(draw(nests(width - 1, 1, False)) for _ in range(2)), **dims)
    leaves = [TrendKernel, RBFKernel, MaternKernel, LinearKernel, DoubledRBF, RenamedTrend]
    kind = draw(st.sampled_from([*leaves, TrendKernel, DoubledTrend]))
    if not issubclass(kind, TrendKernel):
        return kind(**dims)
    basis = draw(st.sampled_from([None, torch.nn.Tanh()]))
    return kind(ScaleKernel(MaternKernel()), X[:3, [0, 1, 2, 0][:width]], basis, **dims)


@pytest.mark.parametrize("treated", [True, False])
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_a_nest_is_what_its_forward_says_or_is_refused_by_name(treated, data):
    base, refusal = data.draw(nests(3 + treated, 2, treated)), None
    try:
        compare(base, treated)
    except InputError as error:
        refusal = str(error)
    event("refused" if refusal else "matched")
    assert not refusal or any(f"The {type(part).__name__} " in refusal for part in base.modules())


def trend(**options):
    return TrendKernel(MaternKernel(), X[:4, :2], **options)


ACCEPTED = {
    "scaled trend": lambda: TreatmentEffectKernel(ScaleKernel(trend()), RBFKernel()),
    "trend plus a line": lambda: TreatmentEffectKernel(trend() + LinearKernel(), trend()),
    "trend on two columns": lambda: TreatmentEffectKernel(trend(active_dims=[2, 0]), RBFKernel()),
    "effect on two columns": lambda: Renamed(trend(), RBFKernel(), active_dims=[2, 0, 3]),
    "a subclass's forward": lambda: Doubled(RBFKernel(), MaternKernel()),
    "scaled effect": lambda: ScaleKernel(TreatmentEffectKernel(RBFKernel(), RBFKernel())),
    "two effects": lambda: Renamed(trend(), RBFKernel()) + Renamed(RBFKernel(), trend()),
    "a product": lambda: Renamed(RBFKernel(), RBFKernel()) * RBFKernel(active_dims=[1]),
    "an effect within": lambda: Renamed(Renamed(RBFKernel(), RBFKernel()), RBFKernel()),
}
REFUSED = {
    "ProductKernel changes a TrendKernel": lambda: Renamed(trend() * RBFKernel(), RBFKernel()),
    "DoubledTrend changes": lambda: Renamed(DoubledTrend(RBFKernel(), X[:2]), RBFKernel()),
    "Squared is given the treatment": lambda: Squared(RBFKernel(), RBFKernel()),
    "RBFKernel is given the treatment": lambda: Renamed(RBFKernel(), RBFKernel()) + RBFKernel(),
    "active_dims with 3": lambda: Renamed(RBFKernel(), RBFKernel(), active_dims=[0, 1]),
    "leave the score's column out": lambda: Renamed(RBFKernel(), RBFKernel(), active_dims=[0, 4]),
}


@pytest.mark.parametrize("make", ACCEPTED.values(), ids=ACCEPTED)
def test_the_usual_compositions_are_not_refused(make):
    compare(make(), treated=True)


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_change_the_model_is_refused(message):
    with pytest.raises(InputError, match=message):
        compare(REFUSED[message](), treated=True)
