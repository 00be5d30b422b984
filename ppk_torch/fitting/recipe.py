"""The parts of the default model, each of which the ablation can leave out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """docs/method.md describes each part, and what it adds."""

    ramps: bool = True
    searched_terms: bool = True
    rival_terms: bool = True
    score_as_input: bool = True  # in w, and among the covariates
    learned_centring: bool = True
    bent_score: bool = True
    averaging: bool = True
    noise_slopes: bool = True
    regional_tuning: bool = True
    additive_scale: bool = True
    focus: bool = True
    doubt: bool = True
    tails: bool = True
    directions: bool = True
