"""The paper's formulas with dense matrices: the twin of every fast path in the engine.

Kernels are evaluated by GPyTorch itself, one region at a time.
"""

import copy
import math

import torch

from ppk_torch import TreatmentEffectKernel, TrendKernel


def one_region(kernel, region):
    """A copy of a per-region kernel with that region's hyperparameters alone."""
    kernel = copy.deepcopy(kernel)
    for module in kernel.modules():
        if getattr(module, "regional", False):
            for parameter in module.parameters(recurse=False):
                parameter.data = parameter.data[region]
    return kernel


class DenseProcess:
    """One process: a shared trend, and a remainder that is independent between regions."""

    def __init__(self, kernel, n_regions):
        self.kernels = [one_region(kernel, k) for k in range(n_regions)]
        self.trend = kernel if isinstance(kernel, TrendKernel) else None

    def active(self, x):
        return x if self.trend.active_dims is None else x[:, self.trend.active_dims]

    def nystrom(self, x):
        base, inducing = self.trend.base_kernel, self.trend.inducing_points
        gram = base(inducing).to_dense()
        gram = gram + 1e-5 * gram.diagonal().mean() * torch.eye(len(gram), dtype=gram.dtype)
        cross = base(inducing, self.active(x)[:, : inducing.shape[1]]).to_dense()
        return torch.linalg.solve(torch.linalg.cholesky(gram), cross).T

    def features(self, x):
        if self.trend is None:
            return x[:, :0]
        parts = [self.nystrom(x), torch.ones_like(x[:, :1])]
        if (basis := self.trend.basis) is not None:
            logs = [0.0 if g < 0 else basis.log_deviation[g].item() for g in basis.groups]
            parts.append(basis.features(x) * x.new_tensor(logs).exp())
        return torch.cat(parts, 1) * self.trend.feature_scale

    def whole(self, region, a, b):
        """The region's kernel before the trend is taken out."""
        kernel = self.kernels[region]
        if self.trend is None:
            return kernel(a, b).to_dense()
        width, a, b = kernel.inducing_points.shape[1], self.active(a), self.active(b)
        return kernel.remainder_scale * kernel.base_kernel(a[:, :width], b[:, :width]).to_dense()

    def remainder(self, a, regions_a, b, regions_b):
        out = a.new_zeros(len(a), len(b))
        for k, kernel in enumerate(self.kernels):
            i, j = (regions_a == k).nonzero()[:, 0], (regions_b == k).nonzero()[:, 0]
            if len(i) and len(j):
                block = self.whole(k, a[i], b[j])
                if self.trend is not None:
                    block = (
                        block - kernel.remainder_scale * self.nystrom(a[i]) @ self.nystrom(b[j]).T
                    )
                out[i[:, None], j] = block
        return out


class DenseModel:
    """The joint Gaussian of outcomes, effects and δ under a PatchworkKernel."""

    def __init__(self, kernel, stitched=True):
        self.base, self.cuts = kernel.base_kernel, kernel.cuts
        n_boundaries, (_, n_points, self.width) = len(self.cuts), kernel.pseudo_inputs.shape
        self.treated = isinstance(self.base, TreatmentEffectKernel)
        parts = (
            [self.base.effect_kernel, self.base.baseline_kernel] if self.treated else [self.base]
        )
        self.processes = [DenseProcess(part, n_boundaries + 1) for part in parts]
        # Each process is under the effect's load, 0, or the baseline's, 1.
        self.loads = list(range(len(parts)))
        for load, name in enumerate(("effect_map", "baseline_map")):
            if (part := getattr(self.base, name, None)) is not None:
                self.processes.append(DenseProcess(part, n_boundaries + 1))
                self.loads.append(load)
        pairs = zip(self.processes, self.loads, strict=True)
        self.stitched = [process for process, load in pairs if load == 0]
        n_points *= stitched
        self.points = kernel.pseudo_inputs[:, :n_points].flatten(0, 1)
        chain = torch.arange(n_boundaries)[:, None] + torch.arange(2)
        sides = chain if kernel.sides is None else kernel.sides
        self.sides = sides.repeat_interleave(n_points, 0)

    def split(self, inputs, effect):
        region = (inputs[:, self.width, None] > self.cuts).sum(1)
        one = torch.ones_like(inputs[:, 0])
        loads = [one, 0 * one]
        if self.treated and not effect:
            loads = [self.base.weight(inputs[:, self.width + 1]), one]
            if inputs.shape[1] == self.width + 4:
                loads[0] = loads[0] * inputs[:, -1]
        return inputs[:, : self.width], region, [loads[j] for j in self.loads]

    def trend(self, inputs, effect=False):
        x, _, loads = self.split(inputs, effect)
        pairs = zip(self.processes, loads, strict=False)
        return torch.cat([load[:, None] * process.features(x) for process, load in pairs], 1)

    def free(self, a, b, effect_a=False, effect_b=False):
        """The covariance before stitching."""
        (xa, ka, loads_a), (xb, kb, loads_b) = self.split(a, effect_a), self.split(b, effect_b)
        return sum(
            la[:, None] * lb * (p.remainder(xa, ka, xb, kb) + p.features(xa) @ p.features(xb).T)
            for p, la, lb in zip(self.processes, loads_a, loads_b, strict=False)
        )

    def _with_jumps(self, x, region):
        lower, upper = (
            sum(process.remainder(x, region, self.points, side) for process in self.stitched)
            for side in self.sides.T
        )
        return lower - upper

    def with_jumps(self, inputs, effect=False):
        x, region, loads = self.split(inputs, effect)
        return loads[0][:, None] * self._with_jumps(x, region)

    def jumps(self):
        nugget = [
            1e-6 * sum(p.whole(k, x[None], x[None]).item() for k in pair for p in self.stitched)
            for x, pair in zip(self.points, self.sides.tolist(), strict=True)
        ]
        lower, upper = (self._with_jumps(self.points, side) for side in self.sides.T)
        return lower - upper + torch.diag(self.points.new_tensor(nugget))

    @torch.no_grad()
    def covariance(self, a, b):
        """Given δ = 0."""
        solved = torch.linalg.solve(self.jumps(), self.with_jumps(b).T)
        return self.free(a, b) - self.with_jumps(a) @ solved

    @torch.no_grad()
    def log_likelihood(self, inputs, targets, noise):
        covariance = self.covariance(inputs, inputs) + torch.diag(noise)
        quadratic = targets @ torch.linalg.solve(covariance, targets)
        return -(quadratic + covariance.logdet() + len(targets) * math.log(2 * math.pi)) / 2

    @torch.no_grad()
    def posterior(self, inputs, targets, noise, queries, effect):
        """Mean and covariance at the queries, conditioning on (y, δ) in one solve."""
        cross = self.with_jumps(inputs)
        observed = torch.cat(
            [
                torch.cat([self.free(inputs, inputs) + torch.diag(noise), cross], 1),
                torch.cat([cross.T, self.jumps()], 1),
            ]
        )
        link = torch.cat([self.free(queries, inputs, effect), self.with_jumps(queries, effect)], 1)
        gain = torch.linalg.solve(observed, link.T).T
        covariance = self.free(queries, queries, effect, effect) - gain @ link.T
        return gain[:, : len(targets)] @ targets, covariance


def assert_close(actual, expected, tolerance=1e-6):
    actual, expected = (torch.as_tensor(x).detach().double() for x in (actual, expected))
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)
