"""Whether a fit can be trusted. None of these checks can rule out hidden confounding."""
