"""How treatment was assigned: the models of the propensity score."""
