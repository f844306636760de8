"""The model that robust learning trains, in the form in which it is handed back."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from dmdtorch.errors import InputError
from dmdtorch.geometry import ModuleWeights
from dmdtorch.sparse import SparseMatrix, is_sparse


def layers(sizes: Sequence[int], generator: torch.Generator | None = None) -> nn.Sequential:
    """Linear maps between `sizes` with tanh in between. Without a generator the weights are 0."""
    parts: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        # On the meta device, Linear's own initialisation leaves the global generator alone.
        linear = nn.Linear(inputs, outputs, device="meta")
        weight = torch.zeros(outputs, inputs, dtype=torch.float64)
        if generator is not None:
            weight.normal_(std=inputs**-0.5, generator=generator)
        linear.weight, linear.bias = nn.Parameter(weight), nn.Parameter(weight.new_zeros(outputs))
        parts += [linear, nn.Tanh()]
    return nn.Sequential(*parts[:-1])


class Classifier(nn.Module):
    """logits = model((features − mean) / scale), one for each class, from raw features.

    Its `state_dict` holds the standardisation and the names as well as the weights.

    >>> model = Classifier(layers([1, 2]), torch.zeros(1), torch.ones(1), ["age"], ["no", "yes"])
    >>> model.predict([[31.0]])
    ['no']
    """

    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        model: nn.Module,
        mean: Tensor,
        scale: Tensor,
        feature_names: Sequence[str],
        class_names: Sequence[str],
    ) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("mean", mean.clone())
        self.register_buffer("scale", scale.clone())
        self.feature_names, self.class_names = tuple(feature_names), tuple(class_names)

    def forward(self, features: ArrayLike | Tensor) -> Tensor:
        like = next(self.model.parameters(), self.mean)
        if is_sparse(features):
            raw: Any = SparseMatrix.of("features", features).to(like)
        else:
            raw = torch.as_tensor(features, dtype=self.mean.dtype, device=self.mean.device)
        if raw.shape[-1:] != self.mean.shape:
            raise InputError(
                f"features has shape {tuple(raw.shape)}; the model takes {len(self.mean)} for "
                "each row, in the order of its feature_names."
            )
        rows = (raw - self.mean) / self.scale
        if not is_sparse(raw):
            return self.model(rows.to(like))
        try:
            return self.model(rows)
        except (TypeError, AttributeError) as error:
            raise InputError(f"the model needs dense features: {error}") from None

    def predict(self, features: ArrayLike | Tensor) -> list[str]:
        """The name of each row's likeliest class."""
        with torch.no_grad():
            return [self.class_names[i] for i in self(features).argmax(-1).flatten().tolist()]

    def get_extra_state(self) -> dict[str, list[str]]:
        return {"feature_names": list(self.feature_names), "class_names": list(self.class_names)}

    def set_extra_state(self, state: Mapping[str, Sequence[str]]) -> None:
        self.feature_names = tuple(state["feature_names"])
        self.class_names = tuple(state["class_names"])

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> "Classifier":
        """The logistic model or MLP that has this `state_dict`."""
        widths = [len(value) for name, value in state.items() if name.endswith(".bias")]
        model = layers([len(state["mean"]), *widths])
        classifier = cls(model, state["mean"], state["scale"], (), ())
        classifier.load_state_dict(state)
        return classifier.eval()


class ClassifierWeights(ModuleWeights):
    """The inner model's weights: the game feeds it rows that were standardised once, at set-up."""

    def __init__(self, classifier: Classifier, radius: float) -> None:
        super().__init__(classifier.model, radius)
        self._rest = (
            classifier.mean,
            classifier.scale,
            classifier.feature_names,
            classifier.class_names,
        )

    def module(self, point: Tensor) -> Classifier:
        return Classifier(super().module(point), *self._rest).eval()
