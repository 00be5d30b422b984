"""A regression on a curve in each covariate, which shows each one's own part of a prediction."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

_MOST_TERMS, _ROWS_PER_TERM = 600, 10
_KNOTS, _RIDGE = (0.1, 0.35, 0.65, 0.9), 1e-6
# Others repeat a covariate if they leave it less of its variance: the usual inflation factor of 4.
_OWN_SHARE = 0.25
# This bounds the time on a wide table of like columns.
_MOST_TWINS = 8


class AdditiveFit(NamedTuple):
    """The ``terms`` (n, m) of the regression, and the places of each covariate's among them."""

    terms: np.ndarray
    blocks: list[np.ndarray]

    @classmethod
    def of(cls, x: np.ndarray, continuous: np.ndarray, owners: np.ndarray) -> Self:
        """A constant, the columns, and bends if there is room. ``owners`` gives their sources."""
        terms, owned = [np.ones((len(x), 1)), x], [np.r_[-1], owners]
        room = min(_MOST_TERMS, len(x) // _ROWS_PER_TERM) - x.shape[1]
        if continuous.any() and room >= len(_KNOTS) * continuous.sum():
            for knots in np.quantile(x[:, continuous], _KNOTS, axis=0):
                terms.append((x[:, continuous] - knots).clip(0))
                owned.append(owners[continuous])
        places = np.concatenate(owned)
        return cls(np.hstack(terms), [np.flatnonzero(places == j) for j in range(owners.max() + 1)])

    def with_twins(self, twins: list[list[int]]) -> Self:
        """With each covariate's terms joined by those of its ``twins``."""
        groups = ([j, *own] for j, own in enumerate(twins))
        return self._replace(blocks=[np.concatenate([self.blocks[j] for j in g]) for g in groups])

    def own_parts(self, values: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
        """For each covariate, the fit of ``values`` with it minus the fit without it."""
        terms, weighted = self.terms, self.terms.T * (weights / weights.sum())
        inverse = np.linalg.inv(weighted @ terms + _RIDGE * np.eye(terms.shape[1]))
        slopes = inverse @ (weighted @ (values - np.average(values, axis=0, weights=weights)))
        for own in self.blocks:
            solved = np.linalg.solve(inverse[np.ix_(own, own)], slopes[own])
            yield terms @ (inverse[:, own] @ solved)

    def explained(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each covariate, the weighted sum of squares of its own part."""
        return np.array([weights @ own**2 for own in self.own_parts(values, weights)])


def near_twins(x: np.ndarray, owners: np.ndarray) -> list[list[int]]:
    """For each covariate, the others that must go with it before the rest cannot predict it."""
    covariance = np.atleast_2d(np.cov(x, rowvar=False))
    precision = np.linalg.inv(covariance + _RIDGE * np.eye(len(covariance)))
    found = []
    for covariate in range(owners.max() + 1):
        group = [covariate]
        while len(group) <= _MOST_TWINS:
            gone = np.isin(owners, group)
            own = owners[gone] == covariate
            # Of the covariate's columns and the group's, given all the other columns.
            left = np.linalg.inv(precision[np.ix_(gone, gone)])[own]
            total = covariance.diagonal()[owners == covariate].sum()
            if gone.all() or left[:, own].trace() >= _OWN_SHARE * total:
                break
            slopes = left @ precision[np.ix_(gone, ~gone)]
            group.append(int(np.bincount(owners[~gone], np.square(slopes).sum(0)).argmax()))
        found.append(group[1:])
    return found
