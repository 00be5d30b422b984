"""What a preset hands back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from ppk_torch.families import Link
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.held_out import Origins
from ppk_torch.presets.inputs import InputMap
from ppk_torch.solver.mixture import Mixture


@dataclass(frozen=True)
class Tuned:
    """A model with its hyperparameters set, not yet conditioned on the rows."""

    input_map: InputMap
    scores: np.ndarray
    model: PatchworkGP
    mix: Callable[[Tensor], Mixture]
    hyperparameters: pd.DataFrame
    settled: bool
    link: Link
    notes: tuple[str, ...] = ()
    guess: np.ndarray | None = None
    origins: Origins | None = None
