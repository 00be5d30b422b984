"""A fit's GPyTorch parts, as a user gets them."""

import copy
import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ppk_torch.fitted.fit import Fit, require_one_process
from ppk_torch.fitted.queries import inputs_at, predictor, to_numpy
from ppk_torch.gp.columns import with_columns
from ppk_torch.gp.features import Features, trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.placement import Placement
from ppk_torch.regions.assignment import Regions
from ppk_torch.regions.tree import cuts_between
from ppk_torch.runtime.autograd import constant, is_transformed
from ppk_torch.runtime.memo import remembered
from ppk_torch.treatments.scores.models import ClassifierScore


def _copy_of_model(fit: Fit) -> PatchworkGP:
    model, regions = copy.deepcopy(fit.model), fit.input_map.regions
    # A classifier's held-out scores place the training rows, which rounded inputs no longer show.
    # Nor do inputs show the columns that a screen set aside.
    if not (isinstance(regions.score, ClassifierScore) or fit.input_map.screen):
        model.covar_module.placement = Placement(partial(_region, regions, fit.sample.x.shape[1]))
    return model


def _region(regions: Regions, width: int, covariates: Tensor) -> Tensor:
    return constant(covariates, regions.of(to_numpy(covariates)[:, :width]))


@remembered
def heaviest_model(fit: Fit) -> PatchworkGP:
    """A copy of the model with the trend of the mixture's heaviest component."""
    require_one_process(fit, "model_")
    model, scales = _copy_of_model(fit), fit.mixture.scales[fit.mixture.weights.argmax()]
    if fit.preset == "default":
        for block in Features(trends_of(model)).blocks:
            block.scale.mul_(scales[block.columns])
    return model


@remembered
def mixed_model(fit: Fit) -> PatchworkGP:
    """A copy of the model that answers with every component of the mixture."""
    require_one_process(fit, "posterior_")
    model = _copy_of_model(fit)
    model._mixture = fit.mixture
    return model


def model_inputs(fit: Fit, x: np.ndarray, t: np.ndarray | None, source: Tensor | None) -> Tensor:
    """The inputs that `heaviest_model` and `mixed_model` take, with any stretch of the link."""
    inputs = inputs_at(fit, x, t, source)
    if t is not None and not fit.link.plain:
        stretch = predictor(fit).stretch(inputs)
        inputs = with_columns(inputs, fit.model.covar_module.n_covariates, stretch=stretch)
    return inputs if source is None else inputs.unflatten(0, source.shape[:-1])


def flatten_batch(X: Any) -> tuple[Any, Tensor | None]:
    """``X`` as one table, and as the tensor with batch dimensions that it came as, if it did."""
    if not isinstance(X, Tensor) or X.ndim < 2:
        return X, None
    return to_numpy(X.flatten(0, -2)) if is_transformed() else X.flatten(0, -2), X


@remembered
def pseudo_inputs(fit: Fit) -> list[pd.DataFrame]:
    """The boundary points on each cut, in the user's units. A column set aside is at its mean."""
    require_one_process(fit, "pseudo_inputs_")
    kernel, kept = fit.model.covar_module, fit.input_map.kept
    points = to_numpy(kernel.pseudo_inputs[..., : len(kept)]).reshape(-1, len(kept))
    warped = np.zeros((len(points), fit.sample.x.shape[1]))
    warped[:, kept] = points
    table = fit.sample.encoder.decode(fit.input_map.warp.invert(warped))
    if kernel.sides is None:
        owners = np.arange(fit.n_regions - 1).repeat(fit.n_boundary_points)
    else:
        owners = cuts_between(kernel.sides.cpu().numpy(), fit.n_regions)
    starts = owners.searchsorted(np.arange(fit.n_regions)).tolist()
    return [table.iloc[a:b].reset_index(drop=True) for a, b in itertools.pairwise(starts)]


@remembered
def training_regions(fit: Fit) -> np.ndarray:
    return fit.region(fit.sample.x)
