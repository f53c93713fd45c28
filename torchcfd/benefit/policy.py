"""A rule that says whom to treat, and what it is worth (Athey and Wager 2021)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchcfd.benefit.questions import Question, Variable, variables_of
from torchcfd.benefit.search import Search, Split
from torchcfd.benefit.terms import Contrast
from torchcfd.checks.arguments import as_count, is_number
from torchcfd.results.effect import Effect
from torchcfd.results.result import doubt_lines
from torchcfd.support.display import Grid, Report
from torchcfd.support.progress import progress
from torchcfd.support.records import Stored, storable
from torchcfd.support.warnings import noting_doubts
from torchcfd.support.words import choose, figure_format
from torchcfd.tables.covariates import TableRows
from torchcfd.tables.table import Table

_DEEPEST = 6
_FOLDS = 10
_FOLDS_OF_MANY = 4
_MANY_POINTS = 20_000
POLICIES = "this rule", "treat all", "treat none"


@storable("policy leaf")
class Leaf(NamedTuple):
    treats: bool
    share: float  # of the target


@storable("policy node")
class Node(NamedTuple):
    question: Question
    yes: "Node | Leaf"
    no: "Node | Leaf"


@storable("policy")
@dataclass(frozen=True, eq=False, repr=False)
class Policy(Stored, Report):
    """A shallow tree that says whom to treat, from `Estimate.policy`. Print it for the rule and its value.

    The tree is chosen on all rows. To value it, each fold of the rows is treated as a tree from the other
    folds says, and the intervals allow for how much such trees differ.

    Attributes
    ----------
    value : Effect
        The gain over treating nobody, for each row of the population, less the cost. Its `means` are the mean
        outcomes under "this rule", "treat all" and "treat none", without the cost.
    value_of_all : Effect
        The same gain from treating everyone.
    gain_over_all : Effect
        The first less the second.
    share_treated : float
        Of the target, by the tree.
    cost : float
    maximize : bool
        If False, a gain is a fall in the outcome.
    doubts : tuple of str

    Examples
    --------
    >>> import numpy as np, torchcfd
    >>> age, t = np.arange(200) // 2, np.arange(200) % 2
    >>> data = {"age": age, "t": t, "y": t * (age >= 60) + np.random.default_rng(0).normal(size=200) / 9}
    >>> rule = torchcfd.estimate(data, "t", "y", "age").policy(depth=1, cost=0.5)
    >>> rule.predict({"age": [30, 80]})
    array([False,  True])
    """

    value: Effect
    value_of_all: Effect
    gain_over_all: Effect
    share_treated: float
    cost: float
    maximize: bool
    doubts: tuple[str, ...]
    _tree: Node | Leaf
    _treatments: tuple[str, str]  # words for the treatment, and for going without it

    def predict(self, rows: Any) -> np.ndarray:
        """Return whether to treat each row of a table. It needs only the columns that the tree asks about."""
        table = TableRows.read(Table(rows, "rows"), None, "")

        def decide(node: Node | Leaf) -> np.ndarray:
            if isinstance(node, Leaf):
                return np.full(len(table), node.treats)
            return np.where(node.question.answers(table), decide(node.yes), decide(node.no))

        return decide(self._tree)

    def _lines(self, node: Node | Leaf, words: str, indent: str) -> Iterator[list[str]]:
        if isinstance(node, Leaf):
            yield [indent + words, "treat" if node.treats else "do not treat", f"{node.share:.1%}"]
            return
        if node is not self._tree:
            yield [indent + words, "", ""]
            indent += "  "
        for answer, child in zip(node.question.words, (node.yes, node.no), strict=True):
            yield from self._lines(child, ("and " if indent else "") + answer, indent)

    def _values(self) -> Grid:
        ends = [f"{100 * self.value.level:g}% {end}" for end in ("lower", "upper")]
        style = figure_format(max(self.value.std_error, self.value_of_all.std_error), 3)
        rows = [["policy", f"mean {self.value.outcomes[0]}", "gain over none", *ends]]
        for name, gain in zip(POLICIES, (self.value, self.value_of_all, None), strict=True):
            gains = (
                [""] * 3
                if gain is None
                else [format(each, style) for each in (gain.estimate, *gain.interval)]
            )
            rows.append([name, format(self.value.means[name], style), *gains])
        return Grid(rows)

    def _blocks(self) -> list[str | Grid]:
        treatment, control = self._treatments
        aim = f"{'raise' if self.maximize else 'lower'} {self.value.outcomes[0]}"
        cost = f", at a cost of {self.cost:g} each" * (self.cost != 0)
        gain = self.gain_over_all
        style = figure_format(gain.std_error, 3)
        estimate, lower, upper = (format(each, style) for each in (gain.estimate, *gain.interval))
        findings = [
            f"Against treating all, the rule gains {estimate} ({lower} to {upper}). It is valued on rows "
            "that did not choose it."
        ]
        if min(gain.interval[0], self.value.interval[0]) <= 0:
            findings.append("It is not clearly better than treating all rows alike.")
        return [
            f"Whom to give {treatment}, and not {control}, to {aim}{cost}",
            Grid([["rows", "decision", "share"], *self._lines(self._tree, "all", "")], left=2),
            self._values(),
            "\n".join([" ".join(findings), *self.value._remarks()]),
            "\n".join(doubt_lines(self.doubts)),
        ]


def learn_policy(contrast: Contrast, names: Any, depth: Any, cost: Any, maximize: Any) -> Policy:
    depth = as_count("depth", depth, 1)
    if depth > _DEEPEST:
        raise ValueError(f"depth must be at most {_DEEPEST}, since a deeper tree follows noise; got {depth}.")
    if not (is_number(cost) and np.isfinite(cost)):
        raise ValueError(f"cost must be a finite number, in the outcome's units; got {cost!r}.")
    choose("maximize", maximize, (True, False))
    with noting_doubts(contrast.doubts) as doubts:
        variables = list(variables_of(contrast.columns(names), contrast.study.categorical))
    if not variables:
        raise ValueError("A policy needs columns to ask about. Name some with columns=.")
    contrast = replace(contrast, doubts=tuple(doubts))
    rewards = (1 if maximize else -1) * contrast.differences - cost * contrast.masses
    search = Search(np.column_stack([variable.bins for variable in variables]))
    tree, held_out, is_unsettled = _trees(contrast, search, rewards, depth)

    def total(terms: np.ndarray, further: float = 0.0) -> Any:
        return contrast.summary(terms.sum(), terms - contrast.masses * terms.sum(), further)

    # A fold's rows are treated as the other folds' noise says, and help to choose those folds' trees in turn.
    # The covariance from that is about the variance of a decision. The final tree, whose value is wanted,
    # departs from the folds' trees too. Two halves' disagreement is twice that variance, and covers both.
    unsettled = total(rewards * is_unsettled).std_error.item() ** 2
    outcomes = [
        contrast.of_group(contrast.reference) + treats * contrast.differences for treats in (held_out, 1, 0)
    ]
    means = [
        total(terms, further).fields(False)
        for terms, further in zip(outcomes, (unsettled, 0, 0), strict=True)
    ]
    groups = contrast.study.groups
    return Policy(
        value=contrast.effect(
            total(rewards * held_out, unsettled),
            "Policy value",
            "The rule's gain over treating none",
            means={name: mean["estimate"] for name, mean in zip(POLICIES, means, strict=True)},
            mean_intervals={name: mean["interval"] for name, mean in zip(POLICIES, means, strict=True)},
        ),
        value_of_all=contrast.effect(total(rewards), "Value of treating all", "The gain from treating all"),
        gain_over_all=contrast.effect(
            total(-rewards * ~held_out, unsettled),
            "Gain over treating all",
            "The rule's gain over treating all",
        ),
        share_treated=float(contrast.masses @ search.treats(tree)),
        cost=float(cost),
        maximize=bool(maximize),
        doubts=contrast.doubts,
        _tree=_in_words(tree, variables, contrast.masses),
        _treatments=(groups.describe(contrast.treated), groups.names[contrast.reference]),
    )


def _trees(
    contrast: Contrast, search: Search, rewards: np.ndarray, depth: int
) -> tuple[Split | bool, np.ndarray, np.ndarray]:
    """Return the tree of all points, the decisions out of fold, and where two halves' trees differ."""
    count = _FOLDS if len(rewards) < _MANY_POINTS else _FOLDS_OF_MANY
    fold = contrast.folds(count)
    with progress("Searching for trees", count + 3, "tree") as bar:

        def best(is_used: np.ndarray) -> Split | bool:
            tree = search.best(rewards, np.flatnonzero(is_used), depth)
            bar.update()
            return tree

        held_out = np.zeros(len(rewards), bool)
        for part in range(count):
            held_out[fold == part] = search.treats(best(fold != part))[fold == part]
        one, other = (search.treats(best(fold % 2 == half)) for half in (0, 1))
        return best(fold >= 0), held_out, one != other


def _in_words(tree: Split | bool, variables: list[Variable], masses: np.ndarray) -> Node | Leaf:
    """`masses` are zero outside this node."""
    if not isinstance(tree, Split):
        return Leaf(bool(tree), float(masses.sum()))
    variable = variables[tree.variable]
    is_yes = variable.bins <= tree.cut
    yes = _in_words(tree.yes, variables, masses * is_yes)
    no = _in_words(tree.no, variables, masses * ~is_yes)
    return Node(variable.question(tree.cut), yes, no)
