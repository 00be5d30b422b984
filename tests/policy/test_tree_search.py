"""The search for a rule, apart from any model, beside a plain enumeration of all trees."""

import itertools

import numpy as np
import pandas as pd
import pytest

from ppk_torch.policy import tree_growth, tree_search
from ppk_torch.policy.conditions import roundest
from ppk_torch.policy.tree_growth import grow_tree


def small(seed, n_arms):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "count": rng.integers(0, 5, 60),
            "gappy": rng.choice([1.5, 2.5, 4, np.nan], 60),
            "label": rng.choice(np.array(["a", "b", "c", None]), 60),
        }
    )
    return table, rng.normal(size=(n_arms - 1, 60)), rng.integers(1, 4, 60).astype(float)


def every_tree(table, gains, weights, depth):
    """The gain and the treated weight of each, with none left out that no other beats."""
    cuts = [table["count"] < limit for limit in range(1, 5)]
    cuts += [table.gappy < limit for limit in (2, 3, 5)]
    cuts += [table.gappy > limit for limit in (2, 3)]
    pairs = itertools.combinations_with_replacement(range(5), 2)
    cuts += [table.gappy == 2.5, *(table["count"].isin(own) for own in pairs)]
    labels = table.label.fillna("none")
    cuts += [labels.isin(own) for k in (1, 2, 3) for own in itertools.combinations("abc", k)]
    cuts = [cut.to_numpy() for cut in cuts]

    def trees(rows, depth):
        found = [np.array([[0, 0], *([weights @ (own * rows), weights @ rows] for own in gains)])]
        for cut in cuts if depth else ():
            yes, no = trees(rows & cut, depth - 1), trees(rows & ~cut, depth - 1)
            found.append((yes[:, None] + no).reshape(-1, 2))
        return np.vstack(found)

    return trees(np.ones(len(table), dtype=bool), depth).T


def worth(tree, table, gains, weights):
    arms = tree.arms(table)
    gain = np.vstack([0 * weights, gains])[arms, np.arange(len(arms))]
    return weights @ gain, weights @ (arms > 0) / weights.sum()


def words(tree):
    return [([step.text(side) for step, side in path], arm) for path, arm in tree.paths()]


@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_of_all_trees_within_each_budget(
    seed, depth, n_arms, monkeypatch
):
    monkeypatch.setattr(tree_search, "SIMPLICITY", 0)
    monkeypatch.setattr(tree_growth, "ROUNDNESS", 0)
    table, gains, weights = small(seed, n_arms)
    gain, treated = every_tree(table, gains, weights, depth)
    for budget in (1, 0.45, 0.2, 0):
        found, share = worth(grow_tree(table, gains, weights, depth, budget), table, gains, weights)
        assert found == pytest.approx(gain[treated <= budget * weights.sum()].max())
        assert share <= budget


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_leaves_keep_their_least_share_when_limits_are_moved(depth):
    rng = np.random.default_rng(depth)
    table = pd.DataFrame(rng.normal(size=(500, 2)), columns=["a", "b"]).mask(lambda own: own < -2)
    gains = 9.0 * (table.a > 1.8) + 9 * (table.b > 1.5) - 1.2 + rng.normal(size=500)
    sizes = [
        np.bincount(
            grow_tree(table, gains.to_numpy()[None], np.ones(500), depth, least_share=least).leaves(
                table
            )
        )
        for least in (0, 0.2)
    ]
    assert sizes[0].min() < 100 <= sizes[1].min() < 500


def test_deeper_trees_gain_more_and_keep_to_the_budget():
    table, gains, weights = small(0, 3)
    trees = (grow_tree(table, gains, weights, depth, 0.4) for depth in (2, 3, 4))
    gain, share = np.transpose([worth(tree, table, gains, weights) for tree in trees])
    assert (np.diff(gain) > 0).all()
    assert share.max() <= 0.4


def test_a_pattern_that_no_single_cut_shows_is_found_in_round_numbers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=3000), "pay": rng.uniform(0, 50_000, 3000)})
    gains = (table.a * (table.pay - 25_000)).to_numpy()[None]
    assert words(grow_tree(table, gains, np.ones(3000))) in [
        [
            ([first[0], second[0]], 1),
            ([first[0], second[1]], 0),
            ([first[1], second[0]], 0),
            ([first[1], second[1]], 1),
        ]
        for first, second in itertools.permutations(
            [("a < 0", "a >= 0"), ("pay < 25,000", "pay >= 25,000")]
        )
    ]


def test_a_budget_is_used_up_where_everybody_gains_the_same():
    table = pd.DataFrame({"a": np.random.default_rng(0).normal(size=1000)})
    tree = grow_tree(table, np.ones((1, 1000)), np.ones(1000), 1, 0.3)
    assert 0.298 <= tree.arms(table).mean() <= 0.3


DAYS = pd.Series(pd.date_range("2019-01-01", periods=1000))
GAPPY = pd.Series(np.arange(1000.0)).where(np.arange(1000) % 5 > 0)
CODES = pd.Series(np.arange(1000) % 4)
TOWNS = pd.Series([f"t{k % 20}" for k in range(1000)])


@pytest.mark.parametrize(
    ("column", "helped", "text"),
    [
        (DAYS, DAYS < "2020-07-01", ["x < 2020-07-01", "x >= 2020-07-01"]),
        (GAPPY, GAPPY.isna(), ["x is missing", "x is not missing"]),
        (GAPPY, ~(GAPPY >= 300), ["(x < 300 or missing)", "x >= 300"]),
        (GAPPY, GAPPY < 300, ["x < 300", "(x >= 300 or missing)"]),
        (TOWNS, TOWNS.isin(["t3", "t7"]), ["x is one of (t3, t7)", "x is none of (t3, t7)"]),
        (CODES, CODES % 2 == 0, ["x is one of (0, 2)", "x is none of (0, 2)"]),
        (GAPPY.isna(), GAPPY.isna(), ["x is True", "x is not True"]),
    ],
)
def test_each_kind_of_column_is_cut_once_in_its_own_words(column, helped, text):
    tree = grow_tree(column.to_frame("x"), 2.0 * helped.to_numpy()[None] - 1, np.ones(1000), 3)
    assert words(tree) == [([text[0]], 1), ([text[1]], 0)]


def test_a_gap_that_the_training_rows_never_had_goes_with_the_median():
    table = pd.DataFrame({"x": np.arange(100.0)})
    for limit in (20, 80):
        tree = grow_tree(table, (limit - table.x.to_numpy())[None], np.ones(100))
        assert tree.arms(pd.DataFrame({"x": [np.nan]})) == (limit > 50)


def test_ties_fall_the_same_way_in_any_order_of_rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, 4, (500, 2)), columns=["a", "b"]).eval("c = 3 - a")
    gains = np.where((table.a > 1) & (table.b > 0), 1, -1) * rng.uniform(size=(1, 500))
    orders = (rng.permutation(500) for _ in range(8))
    assert len({grow_tree(table.iloc[own], gains[:, own], np.ones(500)) for own in orders}) == 1


def test_a_wide_table_keeps_the_columns_that_matter(monkeypatch):
    monkeypatch.setattr(tree_search, "_MOST_COLUMNS", 3)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 30))).add_prefix("x")
    helped = ((table.x17 > 0) & (table.x28 > 0)).to_numpy()
    assert (grow_tree(table, helped[None] - 0.5, np.ones(500)).arms(table) == helped).all()


@pytest.mark.parametrize(
    ("above", "most", "number"),
    [(44, 45, 45), (0.31, 0.58, 0.5), (-3, 8, 0), (-1.27, -1.12, -1.2), (1e-9, 2.2e-9, 2e-9)],
)
def test_a_limit_has_as_few_digits_as_its_gap_allows(above, most, number):
    assert roundest(above, most) == number
