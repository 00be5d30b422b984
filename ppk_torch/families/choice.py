"""The families that can be asked for by name."""

from ppk_torch.families.binary import Binary
from ppk_torch.families.gaussian import Gaussian
from ppk_torch.families.nonnegative import Nonnegative

# The paper's family, and the one that is taken unless another has a reason or predicts better.
PLAIN = Gaussian()
FAMILIES = {family.name: family for family in (PLAIN, Binary(), Nonnegative())}
FAMILY_OPTIONS = ("auto", *FAMILIES)
