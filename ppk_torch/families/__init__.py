"""Kinds of outcome: the link from the model's scale to theirs, and their noise."""

from ppk_torch.families.choice import FAMILIES, Choice, choose_family
from ppk_torch.families.link import Link

__all__ = ["FAMILIES", "Choice", "Link", "choose_family"]
