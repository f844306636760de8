"""Ten agents learn scikit-learn's digits, while each holds one class and links keep failing.

Their rivals look for one small pattern that spoils every image. With plain gossip each agent is
pulled towards its own class. With `gt_gda` it steps along its estimate of the team's gradient.
"""

from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import dmdtorch as dmd

CLASSES, HELD_OUT = 10, 400


def loss(model: nn.Module, pattern: Tensor, batch: list[Tensor]) -> Tensor:
    images, labels = batch
    return cross_entropy(model(images + pattern), labels)


def main(rounds: int = 1000, seed: int = 0) -> dict[tuple[str, str], tuple[float, float]]:
    """For each way of dealing and each method: the mean model's accuracy, and the worst agent's."""
    torch.manual_seed(seed)
    digits = load_digits()
    order = torch.randperm(len(digits.target))
    images = torch.tensor(digits.data, dtype=torch.float32)[order] / 16
    labels = torch.tensor(digits.target)[order]
    rows, classes = images[HELD_OUT:], labels[HELD_OUT:]
    dealings = {
        "shuffled": TensorDataset(rows, classes),
        "one class each": [
            TensorDataset(rows[classes == own], classes[classes == own]) for own in range(CLASSES)
        ],
    }

    def accuracy(model: Any) -> float:
        return (model(images[:HELD_OUT]).argmax(1) == labels[:HELD_OUT]).float().mean().item()

    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, CLASSES))
    pattern = dmd.nn.GeometricParameter(torch.zeros(64), dmd.Box([-0.02] * 64, 0.02))
    found = {}
    for dealing, data in dealings.items():
        game = dmd.ModuleGame(model, pattern, loss, data)
        for algorithm in ("mirror_descent", "gt_gda"):
            result = dmd.train(
                game,
                dmd.Network.ring(CLASSES),
                algorithm=algorithm,
                schedule="constant",
                lr=(0.3, 0.01),
                faults=dmd.faults.Drop(0.3),
                steps=rounds,
                seed=seed,
            )
            mean, worst = accuracy(result.x), min(map(accuracy, result.estimates["x"]))
            print(f"{dealing}, {algorithm}: mean model {mean:.1%}, worst agent {worst:.1%}")
            found[dealing, algorithm] = mean, worst
    return found


if __name__ == "__main__":
    main()
