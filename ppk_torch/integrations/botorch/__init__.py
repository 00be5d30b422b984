"""Models for BoTorch. They need the extra `botorch`."""

from importlib.util import find_spec

if find_spec("botorch") is None:
    raise ModuleNotFoundError(
        'These models need BoTorch. In a clone, add it with pip install ".[botorch]".',
        name="botorch",
    )

from ppk_torch.integrations.botorch.effect_model import EffectModel
from ppk_torch.integrations.botorch.single_task import SingleTaskPatchworkGP

__all__ = ["EffectModel", "SingleTaskPatchworkGP"]
