"""The estimator's methods that answer row by row: effects, outcomes, scores and regions."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from ppk_torch.analysis.contrasts import ContrastMixin, read_ends
from ppk_torch.analysis.effect_table import effect_table, interval_columns
from ppk_torch.analysis.estimates import critical_value
from ppk_torch.analysis.overlap import warn_about_doses
from ppk_torch.analysis.ranks import on_every_rank
from ppk_torch.data import Design
from ppk_torch.errors import InputError
from ppk_torch.presets.state import Ends
from ppk_torch.runtime.group import Group

if TYPE_CHECKING:
    from gpytorch.distributions import MultivariateNormal


_FOLDS = (
    " cross_val_predict passes none to predict. In its place, call cross_validate(model, X, y, "
    "params={'treatment': t}, return_estimator=True, return_indices=True), and then each "
    "estimator's effect or predict on its own test rows."
)


class RowsMixin(ContrastMixin):
    def _design_matrix(self, X: Any) -> np.ndarray:
        return self._state().sample.encoder.transform(X).x

    def _question(self, X: Any, T0: Any, T1: Any) -> tuple[Design, list[Ends]]:
        """The rows, and the contrast that is asked for or else each of several arms'."""
        state, sample = self._state(), self.state_.sample
        design = sample.encoder.transform(X, sample.modifiers)
        if state.has_several_effects and T0 is None and T1 is None:
            return design, [view.ends for view in state.against_control]
        ends = read_ends(state, T0, T1, len(design.x))
        asked = [end for end, given in zip(ends, (T0, T1), strict=True) if given is not None]
        if design.whole:
            warn_about_doses(state, design.x, asked)
        else:
            warn_about_doses(state, sample.x, sample.shards.ends(np.hstack(ends)))
        return design, [ends]

    @on_every_rank
    def effect(self, X: Any, *, T0: Any = None, T1: Any = None) -> np.ndarray:
        """The expected effect of treatment for each row, (n,).

        With ``T0`` and ``T1``, as in EconML, the effect of going from the one to the other. Without
        them, several arms give a column for each against the control.
        """
        design, contrasts = self._question(X, T0, T1)
        return _columns([self.state_.effect_means(design.x, ends) for ends in contrasts])

    def const_marginal_effect(self, X: Any) -> np.ndarray:
        """:meth:`effect` as EconML's tools expect it, with a column for each arm."""
        return np.column_stack([self.effect(X)])

    @on_every_rank
    def effect_interval(
        self, X: Any, alpha: float = 0.05, *, T0: Any = None, T1: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of each :meth:`effect`'s 1 − ``alpha`` credible interval."""
        state, quantile = self._state(), critical_value(alpha)
        if X is None:
            tables = [view.effect_table(None, alpha) for view in self._contrasts(T0, T1)]
        else:
            design, contrasts = self._question(X, T0, T1)
            moments = (state.effects(design.x, design.unseen, ends=ends) for ends in contrasts)
            tables = [pd.DataFrame(interval_columns(state, *each, quantile)) for each in moments]
        lower, upper = (
            _columns([own[end].to_numpy(copy=True) for own in tables]) for end in ("lower", "upper")
        )
        return lower, upper

    def _contrasts(self, T0: Any, T1: Any) -> list[Self]:
        if T0 is not None or T1 is not None:
            return [self.contrast(T0, T1)]
        return list(self._by_arm().values()) if self._state().has_several_effects else [self]

    @on_every_rank
    def effect_table(
        self, X: Any = None, alpha: float = 0.05, *, T0: Any = None, T1: Any = None
    ) -> pd.DataFrame:
        """``effect``, ``std_error``, ``lower``, ``upper``, ``propensity`` and ``region`` by row.

        Several arms get the first four each, as in ``effect[label]``, then the :meth:`best_arm`.
        Without ``X``, of the training rows. After a distributed fit the processes share that
        work, so all of them must make the call.
        """
        model = self if T0 is None and T1 is None else self.contrast(T0, T1)
        group = model._state().resources.group if X is None else Group()
        with group.together("effect_table"):
            return effect_table(model.state_, X, alpha)

    def effect_distribution(self, X: Any) -> "MultivariateNormal":
        """The joint posterior of the effects, over a linear operator.

        A tensor ``X`` may have batch dimensions, and the result is differentiable in it.
        """
        read_ends(self._state(), None, None, 1)
        design, source = self._design_and_source(X, self.state_.sample.modifiers)
        return self.state_.effect_distribution(design.x, design.unseen, source)

    def model_inputs(self, X: Any, treatment: ArrayLike | None = None) -> torch.Tensor:
        """``X`` as ``model_`` and ``posterior_`` take it. Outcomes need a ``treatment`` too.

        A tensor ``X`` keeps its batch dimensions and its gradient.
        """
        self._state().require_whole("model_inputs")
        design, source = self._design_and_source(X)
        arms = self.state_.sample.arms
        t = None if treatment is None else arms.encode(treatment, len(design.x))
        inputs = self.state_.model_inputs(design.x, t, source)
        return inputs if source is None else inputs.unflatten(0, source.shape[:-1])

    def _design_and_source(
        self, X: Any, enough: tuple[str, ...] | None = None
    ) -> tuple[Design, torch.Tensor | None]:
        source = X if isinstance(X, torch.Tensor) and X.ndim > 1 else None
        table = X if source is None else source.flatten(0, -2)
        return self._state().sample.encoder.transform(table, enough), source

    @on_every_rank
    def predict(self, X: Any, *, treatment: ArrayLike | None = None) -> np.ndarray:
        """The expected outcome under ``treatment``: one value for all rows, or one for each."""
        x = self._design_matrix(X)
        require_treatment(treatment, "predict(X, treatment=t), or effect(X) for effects", _FOLDS)
        t = self.state_.sample.arms.encode(treatment, len(x))
        warn_about_doses(self.state_, x, [t])
        return self.state_.outcomes(x, t)

    @on_every_rank
    def predict_interval(
        self, X: Any, *, treatment: ArrayLike | None = None, alpha: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the 1 − ``alpha`` interval for the expected outcome, not for one outcome."""
        sample, quantile = self._state().sample, critical_value(alpha)
        design = sample.encoder.transform(X)
        require_treatment(treatment, "predict_interval(X, treatment=t)")
        t = sample.arms.encode(treatment, len(design.x))
        warn_about_doses(self.state_, design.x, [t])
        return self.state_.outcome_interval(design.x, t, design.unseen, quantile)

    def propensity_score(self, X: Any) -> np.ndarray:
        """The modelled probability of treatment, (n,), or of each of several ``arms_``.

        For a dose, that of one nearer to the treated dose than to the control.
        """
        state, x = self._state(), self._design_matrix(X)
        return state.modelled_scores(x) if state.has_several_effects else state.propensity_score(x)

    def region(self, X: Any) -> np.ndarray:
        """Each row's region, (n,)."""
        return self._state().region(self._design_matrix(X))


def _columns(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.column_stack(parts)


def require_treatment(treatment: Any, call: str, more: str = "") -> None:
    if treatment is None:
        raise InputError(
            f"No treatment was given. Call {call}. Inside a Pipeline or a search, turn on "
            f"sklearn.set_config(enable_metadata_routing=True) so that it is passed along.{more}"
        )
