"""Models of the propensity score. Each maps covariates to a logit."""
