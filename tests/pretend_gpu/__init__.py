"""Two pretend CUDA devices, on any build of torch.

    with pretend_gpus() as calls:
        PropensityPatchworkKriging(device="cuda").fit(X, y, treatment=t)

Tensors stay in the CPU's memory, but report the device that they were put on, and a call that CUDA
would refuse raises a `Breach`. This shows nothing of a GPU's speed, memory or rounding, and sees
only the calls that this thread makes from Python.
"""

from tests.pretend_gpu.mode import pretend_gpus, real_gpus
from tests.pretend_gpu.rules import Breach

__all__ = ["Breach", "pretend_gpus", "real_gpus"]
