"""BoTorch's ``SingleTaskGP``, on regions that are stitched together."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.outcome import Standardize
from botorch.posteriors.gpytorch import GPyTorchPosterior
from gpytorch import settings
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.fitting.regression.given_kernel import stitched_model, tuning_kernel, tuning_rows
from ppk_torch.gp.conditioning import follows_hyperparameters
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.gp.fantasies import Fantasies, joined
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.integrations.botorch.posterior import posterior_of, require_observations, with_noise
from ppk_torch.regions.cuts import choose_sizes
from ppk_torch.runtime.autograd import lasting
from ppk_torch.runtime.memory import parse_budget
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.warning import warn_ignored


class _Predictor(NamedTuple):
    """A constant copy of the model on its regions, and what has been observed since."""

    model: PatchworkGP
    fantasies: Fantasies | None = None

    def _before_fantasies(self, x: Tensor) -> ExactNormal:
        return self.model(self.model.covar_module.partition.inputs(x))

    def __call__(self, x: Tensor) -> ExactNormal:
        if self.fantasies is None or settings.prior_mode.on():
            return self._before_fantasies(x)
        return self.fantasies.update(self._before_fantasies, x)


class SingleTaskPatchworkGP(SingleTaskGP):
    """A ``SingleTaskGP`` for more rows than that can take, with the same arguments and state.

    It is tuned on small unstitched patches that share a trend. It predicts from a tree of stitched
    regions, which is cut in the tuned kernel's metric. With one region both are exact.

    Args:
        train_X, train_Y, train_Yvar: (N, p), (N, 1), and any known noise variances (N, 1).
        n_regions: by default one for every 200 rows.
        n_boundary_points: for each side of a region.
        memory_budget: bytes, or text such as "2GB", for the regions' factors and the trend.
        args, kwargs: ``likelihood``, ``covar_module``, ``mean_module``, ``outcome_transform`` and
            ``input_transform``, as for ``SingleTaskGP``.
    """

    prediction_strategy: _Predictor | None  # which GPyTorch clears whenever it goes stale

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *args: Any,
        n_regions: int | str = "auto",
        n_boundary_points: int | str = "auto",
        memory_budget: float | str = "400MB",
        **kwargs: Any,
    ) -> None:
        if train_X.ndim != 2 or train_Y.shape != (len(train_X), 1):
            raise InputError(
                f"train_X has shape {tuple(train_X.shape)} and train_Y {tuple(train_Y.shape)}, but "
                "a SingleTaskPatchworkGP needs (N, columns) and (N, 1). For several outputs, put "
                "one model for each in a ModelListGP."
            )
        super().__init__(train_X, train_Y, train_Yvar, *args, **kwargs)
        self._resources = Resources(parse_budget(memory_budget))
        self._asked_sizes = n_regions, n_boundary_points
        self._clear_cache()
        self._n_regions()

    def _n_regions(self) -> int:
        return choose_sizes(max(2, self.train_inputs[0].shape[-2]), *self._asked_sizes)[0]

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._patches: tuple[Tensor, PatchworkKernel, Tensor] | None = None
        self._chosen: tuple[Tensor, Tensor] | None = None

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Any:  # type: ignore[override]
        predictor = self.prediction_strategy
        self._clear_cache()
        if predictor is not None and predictor.fantasies is not None:
            moved = copy.deepcopy(predictor.model)._apply(fn)
            self.prediction_strategy = _Predictor(moved, Fantasies(*map(fn, predictor.fantasies)))
        return super()._apply(fn)

    def forward(self, x: Tensor) -> ExactNormal:
        """The prior that is tuned, at training rows."""
        raw, x = x, self.transform_inputs(x) if self.training else x
        # The patches stay as they are while a transform is tuned, so that the loss is smooth.
        if self._patches is None or not torch.equal(self._patches[0], raw):
            with lasting():
                kernel = tuning_kernel(self.covar_module, x.detach(), self._n_regions())
                self._patches = raw.clone(), kernel, kernel.partition.inputs(x)[:, -1:]
        _, kernel, region = self._patches
        return ExactNormal(self.mean_module(x), kernel(torch.cat([x, region], 1)))

    def compute_custom_loss(self, mll: MarginalLogLikelihood, **kwargs: Any) -> Tensor:
        """What ``fit_gpytorch_mll`` minimises. Of a large table it takes only some patches."""
        [x], y = self.train_inputs, self.train_targets
        if self._chosen is None or self._chosen[0] is not x:
            self._chosen = x, tuning_rows(x)
        rows, transformed = self._chosen[1], self.transform_inputs(x)
        if len(rows) == len(x) or type(mll) is not ExactMarginalLogLikelihood:
            return -mll(self(x), y, transformed, **kwargs)
        noise = self.likelihood._shaped_noise_covar(y.shape, transformed, **kwargs).diagonal()
        density = with_noise(self.forward(x[rows]), noise[rows]).log_prob(y[rows])
        return -mll._add_other_terms(density, [transformed]) / len(rows)

    def train(self, mode: bool = True) -> "SingleTaskPatchworkGP":
        if mode:
            self._require_one_data_set()
        return super().train(mode)

    def _require_one_data_set(self) -> None:
        if self.batch_shape:
            raise InputError(
                f"This model has seen a batch {tuple(self.batch_shape)} of fantasies, and cannot "
                "be trained or changed. Change the model that it came from, and fantasize again."
            )

    def _predictor(self) -> _Predictor:
        if self.prediction_strategy is None:
            self._require_one_data_set()
            with lasting():
                [x], y = self.train_inputs, self.train_targets
                noise = self.likelihood._shaped_noise_covar(y.shape, x).diagonal()
                kernel, mean = copy.deepcopy((self.covar_module, self.mean_module))
                data = x.clone(), y.clone(), noise.clone()
                sizes = self._n_regions(), self._asked_sizes[1]
                model = stitched_model(kernel, mean, data, sizes, self._resources)
                self.prediction_strategy = _Predictor(model)
        return self.prediction_strategy

    def __call__(self, x: Tensor, **kwargs: Any) -> ExactNormal:
        warn_ignored("A SingleTaskPatchworkGP", kwargs)
        x = x[:, None] if x.ndim == 1 else x
        if self.training:
            return super().__call__(x)
        if settings.detach_test_caches.off() and follows_hyperparameters(self.parameters()):
            raise InputError(
                "detach_test_caches is off, but a SingleTaskPatchworkGP cuts its regions by its "
                "hyperparameters, and so has no gradient in them. Use a PatchworkGP for that."
            )
        return self._predictor()(x)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """As for ``SingleTaskGP``. It is differentiable in ``X`` and in any fantasies."""
        X = self.eval().transform_inputs(X)
        with settings.detach_test_caches(True):  # as in the stock method
            found = self._apply_noise(X=X, mvn=self(X), observation_noise=observation_noise)
        transform = getattr(self, "outcome_transform", None)
        if type(transform) is Standardize:  # whose own method would hide the structure
            found, transform = found.scaled(transform.stdvs[0, 0], transform.means[0, 0]), None
        posterior = posterior_of(found)
        if transform is not None:
            posterior = transform.untransform_posterior(posterior, X=X)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> "SingleTaskPatchworkGP":
        """A model that has also seen ``Y`` (..., m, 1) at ``X``, with the regions of this one.

        As in BoTorch, their ``noise`` (..., m, 1) is in the transformed outcome's units.
        """
        warn_ignored("condition_on_observations", kwargs)
        require_observations(X, Y)
        self.eval()
        if (transform := getattr(self, "outcome_transform", None)) is not None:
            Y, _ = transform(Y, X=X)
        known = {} if noise is None else {"noise": noise[..., 0]}
        model = self.get_fantasy_model(self.transform_inputs(X), Y[..., 0], **known)
        if self._original_train_inputs is not None and not model.batch_shape:
            model._original_train_inputs = joined(self._original_train_inputs, X.detach())
        return model

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, **kwargs: Any
    ) -> "SingleTaskPatchworkGP":
        """A model that has also seen transformed ``targets`` (..., m) at ``inputs`` (..., m, p)."""
        self.eval()
        predictor = self._predictor()
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        noise = kwargs.get("noise")
        if noise is None:
            noise = likelihood._shaped_noise_covar(inputs.shape[:-1], inputs).diagonal().detach()
        noise = noise.expand(*noise.shape[:-1], inputs.shape[-2])
        fantasies = Fantasies(inputs, targets, noise).after(predictor.fantasies)
        shared = predictor, *self.train_inputs, self.train_targets, self._original_train_inputs
        kept = {id(part): part for part in shared} | {id(self.likelihood): likelihood}
        model: Any = copy.deepcopy(self, kept)
        model._input_batch_shape = model._aug_batch_shape = fantasies.batch_shape
        if not model.batch_shape:  # so that the new rows count in a later fit
            everything = torch.cat([self.train_targets, targets.detach()])
            model.set_train_data(joined(*self.train_inputs, inputs.detach()), everything, False)
        model.prediction_strategy = _Predictor(predictor.model, fantasies)
        return model
