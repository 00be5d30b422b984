"""The torch modules that a model file can hold. Loading builds nothing that is not listed here.

The names on the left, and the names of each kind's arguments and tensors, are part of the format.
"""

from dataclasses import dataclass

import torch
from gpytorch import constraints, kernels, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import nn

from ppk_torch.gp.basis import AdditiveBasis, RampFeatures
from ppk_torch.gp.centred_kernel import CentredEffectKernel, ClusterEffects, DoseCurve
from ppk_torch.gp.data_units import DataUnitsKernel
from ppk_torch.gp.sheared_kernel import ShearedKernel
from ppk_torch.gp.treatment_kernel import TreatmentEffectKernel
from ppk_torch.gp.trend_kernel import BasisWeights, TrendKernel
from ppk_torch.storage.migration import UnsharedKernel


@dataclass(frozen=True)
class Kind:
    """How to make a module again.

    Attributes:
        arguments: attributes that the constructor takes under the same name.
        priors: the hyperparameters for which the constructor takes a prior.
        attached: submodules to set afterwards. One that a file lacks keeps its default.
    """

    cls: type[nn.Module]
    arguments: tuple[str, ...] = ()
    priors: tuple[str, ...] = ()
    attached: tuple[str, ...] = ()


_ARD, _LENGTH = ("ard_num_dims",), ("lengthscale",)
_PAIR = ("effect_kernel", "baseline_kernel")
_PARTS = ("further", "curve", "effect_map", "baseline_map", "clusters")

MODULES = {
    "rbf": Kind(kernels.RBFKernel, _ARD, _LENGTH),
    "matern": Kind(kernels.MaternKernel, (*_ARD, "nu"), _LENGTH),
    "rational_quadratic": Kind(kernels.RQKernel, _ARD, (*_LENGTH, "alpha")),
    "piecewise_polynomial": Kind(kernels.PiecewisePolynomialKernel, (*_ARD, "q"), _LENGTH),
    "periodic": Kind(kernels.PeriodicKernel, _ARD, (*_LENGTH, "period_length")),
    "cosine": Kind(kernels.CosineKernel, (), ("period_length",)),
    "linear": Kind(kernels.LinearKernel, _ARD, ("variance",)),
    "polynomial": Kind(kernels.PolynomialKernel, ("power",), ("offset",)),
    "constant": Kind(kernels.ConstantKernel, (), ("constant",)),
    "spectral_mixture": Kind(kernels.SpectralMixtureKernel, (*_ARD, "num_mixtures")),
    "scale": Kind(kernels.ScaleKernel, ("base_kernel",), ("outputscale",)),
    "sum": Kind(kernels.AdditiveKernel, attached=("kernels",)),
    "product": Kind(kernels.ProductKernel, attached=("kernels",)),
    "treatment_effect": Kind(TreatmentEffectKernel, _PAIR),
    "centred_effect": Kind(CentredEffectKernel, _PAIR, attached=_PARTS),
    "dose_curve": Kind(DoseCurve, ("n_shapes",)),
    "cluster_effects": Kind(ClusterEffects, ("large", "n_processes")),
    "trend": Kind(TrendKernel, ("base_kernel", "inducing_points"), attached=("basis",)),
    "sheared": Kind(ShearedKernel, ("base_kernel", "shear")),
    "data_units": Kind(DataUnitsKernel, ("base_kernel", "coefficients", "unit")),
    "unshared": Kind(UnsharedKernel, ("base_kernel",)),
    "basis_weights": Kind(BasisWeights, ("features", "groups")),
    "additive_basis": Kind(AdditiveBasis, ("ramps", "terms")),
    "identity": Kind(nn.Identity),
    "ramps": Kind(RampFeatures, ("terms", "centre", "weight")),
}

PRIORS = {
    "normal": Kind(priors.NormalPrior, ("loc", "scale")),
    "log_normal": Kind(priors.LogNormalPrior, ("loc", "scale")),
    "half_normal": Kind(priors.HalfNormalPrior, ("scale",)),
    "half_cauchy": Kind(priors.HalfCauchyPrior, ("scale",)),
    "gamma": Kind(priors.GammaPrior, ("concentration", "rate")),
    "uniform": Kind(priors.UniformPrior, ("low", "high")),
}

CONSTRAINTS = {
    "positive": Kind(constraints.Positive),
    "greater_than": Kind(constraints.GreaterThan, ("lower_bound",)),
    "less_than": Kind(constraints.LessThan, ("upper_bound",)),
    "interval": Kind(constraints.Interval, ("lower_bound", "upper_bound")),
}

# From a raw parameter to its value, and back.
TRANSFORMS = {
    "softplus": (nn.Softplus(), inv_softplus),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "exp": (torch.exp, torch.log),
    "none": (None, None),
}
