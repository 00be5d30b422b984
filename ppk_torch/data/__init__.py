"""Files and tables to a checked, encoded, scaled design matrix. Nothing here imports torch."""

from ppk_torch.data.arms import Arms
from ppk_torch.data.doses import Dose
from ppk_torch.data.encoder import Design, Encoder
from ppk_torch.data.sample import Sample, prepare
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.vectors import read_outcome, read_weights

__all__ = [
    "Arms",
    "Design",
    "Dose",
    "Encoder",
    "Sample",
    "Sampling",
    "prepare",
    "read_outcome",
    "read_weights",
]
