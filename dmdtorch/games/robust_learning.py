"""Training a classifier on private shards against the worst mixture of groups."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.draws import Draws
from dmdtorch.errors import InputError
from dmdtorch.games import shards
from dmdtorch.games.classifier import Classifier, ClassifierWeights, layers
from dmdtorch.games.shards import Examples
from dmdtorch.geometry import Simplex
from dmdtorch.problem.game import Game, team_sizes

_NETWORK_BATCH = 32


def _cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return -logits.log_softmax(-1).gather(-1, labels[:, None])[:, 0]


def _mixed_loss(
    model: ClassifierWeights, ridge: float, weights: Tensor, mixture: Tensor, own: dict[str, Tensor]
) -> Tensor:
    losses = _cross_entropy(model.call(weights, own["features"]), own["label"])
    emphasis = own["weight"] * mixture.gather(0, own["group"])
    return (emphasis * losses).mean() + ridge / 2 * weights.square().sum()


def _scores(classifier: nn.Module, table: Examples) -> dict[str, float]:
    with torch.no_grad():
        logits = classifier(table.features).cpu().double()
    losses, right = _cross_entropy(logits, table.labels), logits.argmax(-1) == table.labels
    sizes = table.groups.bincount()
    loss, accuracy = (
        (table.groups.bincount(v.double()) / sizes)[sizes > 0] for v in (losses, right)
    )
    return {
        "worst_group_loss": float(loss.max()),
        "worst_group_accuracy": float(accuracy.min()),
        "accuracy": float(right.double().mean()),
    }


def _classifier(model: nn.Module, table: Examples) -> Classifier:
    """`model` behind the standardisation of the training rows."""
    features = table.features
    # Rounding gives a constant column a tiny deviation, which must not be divided by.
    varies = features.amax(0) > features.amin(0)
    scale = torch.where(varies, features.std(0, correction=0), 1.0)
    return Classifier(model, features.mean(0), scale, table.feature_names, table.class_names)


def _check_logits(model: ClassifierWeights, table: Examples) -> None:
    rows, wanted = table.features[:2], (2, len(table.class_names))
    try:
        found = tuple(model.call(model.start(), rows).shape)
    except (RuntimeError, TypeError, AttributeError) as error:
        raise InputError(f"model fails on features of shape {tuple(rows.shape)}: {error}") from None
    if found != wanted:
        raise InputError(f"model gives shape {found} for 2 rows; a logit a class is {wanted}.")


class RobustLearning(Game):
    """The game that `robust_learning` builds.

    Attributes:
        training: the rows that the agents hold, with raw features and the names.
        held_out: the rows that only `report` sees.
    """

    def __init__(
        self,
        training: Examples,
        held_out: Examples,
        model: nn.Module,
        ridge: float,
        agents: tuple[int, int],
        batch_size: int | None,
        convex: bool | None,
    ) -> None:
        self.training, self.held_out = training, held_out
        classifier = _classifier(model, training)
        # Zero weights lose log(classes) in every group, so no optimum's penalty is above that.
        radius = math.sqrt(2 * math.log(len(training.class_names)) / ridge)
        start = float(ClassifierWeights(classifier, radius).center.norm())
        self._weights = ClassifierWeights(classifier, start + radius)
        standardised = (training.features - classifier.mean).div_(classifier.scale)
        table = replace(training, features=standardised)
        _check_logits(self._weights, table)
        names = None
        if convex:
            names = [f"{f} → {c}" for c in table.class_names for f in table.feature_names]
            names += [f"bias → {c}" for c in table.class_names]
        super().__init__(
            functools.partial(_mixed_loss, self._weights, ridge),
            x=self._weights,
            y=Simplex(len(table.group_names)),
            data=shards.shards(table, agents[0]),
            data2=None if agents[0] == agents[1] else shards.shards(table, agents[1]),
            batch_size=batch_size,
            x_names=names,
            y_names=table.group_names,
            convex="construction" if convex else convex,
        )

    def report(self, x: Tensor, y: Tensor) -> dict[str, float]:
        classifier = self._weights.module(x).cpu()
        return {
            f"{part}_{name}": score
            for part, table in (("training", self.training), ("held_out", self.held_out))
            if len(table.labels)
            for name, score in _scores(classifier, table).items()
        }


def robust_learning(
    features: ArrayLike | Tensor,
    labels: ArrayLike | Tensor,
    groups: ArrayLike | Tensor,
    *,
    model: str | nn.Module = "logistic",
    width: int = 16,
    ridge: float = 0.01,
    holdout: float = 0.25,
    batch_size: int | str | None = "auto",
    feature_names: Sequence[str] | None = None,
    class_names: Sequence[str] | None = None,
    group_names: Sequence[str] | None = None,
    agents: int | Sequence[int] = 4,
    seed: int = 0,
) -> RobustLearning:
    """Team 1 picks weights θ to minimise Σ_g q_g·L_g(θ) + ridge·‖θ‖²/2; team 2 picks the mixture q.

    L_g is the mean cross-entropy of group g's training rows. `Result.module` is the trained
    classifier, which takes raw features, and `Result.report` has its worst-group figures.

    Args:
        features: `[rows, d]`, in any units.
        labels: each row's class, as numbers or strings.
        groups: each row's group, likewise.
        model: "logistic", "mlp", or a module from standardised features to a logit for each class.
        width: the tanh units in the MLP's hidden layer.
        ridge: the penalty on all weights and biases.
        holdout: the share of each group that is kept from the agents.
        batch_size: the rows that an agent draws each round; None for its whole shard. "auto" is
            None for the logistic model and 32 for the others.
        feature_names: one for each column.
        class_names: one for each of the sorted labels; by default the labels themselves.
        group_names: likewise.
        agents: the teams' sizes.
        seed: decides the held-out rows, the shards and the MLP's first weights.

    >>> import dmdtorch as dmd
    >>> ages, kinds = [[4], [9], [35], [60]], ["child", "child", "adult", "adult"]
    >>> game = robust_learning(ages, kinds, groups=kinds, agents=2)
    >>> dmd.train(game, steps=50).module.predict([[6], [50]])
    ['child', 'adult']
    """
    table = shards.examples(features, labels, groups, feature_names, class_names, group_names)
    keys = Draws.seeded(arguments.count("seed", seed, least=0))
    generator = torch.Generator().manual_seed(keys.fold("robust learning").key)
    training, held_out = shards.hold_out(table, arguments.chance("holdout", holdout), generator)
    if len(training.labels.unique()) < 2:
        raise InputError(f"holdout={holdout} leaves only one class to train on. Lower it.")
    inputs, outputs = len(table.feature_names), len(table.class_names)
    convex = None
    if not isinstance(model, nn.Module):
        convex = arguments.choice("model", model, ("logistic", "mlp")) == "logistic"
        if convex:
            model = layers([inputs, outputs])
        else:
            width = arguments.count("width", width)
            size = 32 * width * (inputs + outputs + len(table.labels))
            arguments.fits_in_memory(f"an MLP of width {width:,}", size)
            model = layers([inputs, width, outputs], generator)
    if batch_size == "auto":
        batch_size = None if convex else _NETWORK_BATCH
    rows = None if batch_size is None else arguments.count("batch_size", batch_size)
    ridge = arguments.positive("ridge", ridge)
    return RobustLearning(training, held_out, model, ridge, team_sizes(agents), rows, convex)
