"""The families that can be asked for by name."""

from ppk_torch.families.binary import Binary
from ppk_torch.families.gaussian import Gaussian
from ppk_torch.families.nonnegative import Nonnegative

FAMILIES = {family.name: family for family in (Gaussian(), Binary(), Nonnegative())}
FAMILY_OPTIONS = ("auto", *FAMILIES)
