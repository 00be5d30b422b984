"""How treatment was assigned: the models of the propensity score, and each row's loads."""
