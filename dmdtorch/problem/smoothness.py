"""Telling from the operators that an objective calls that it can have no tie."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from dmdtorch.problem.game import Objective

# An operator that is missing here only makes set-up look for ties that are not there.
_SMOOTH = {
    *("add", "sub", "rsub", "mul", "div", "neg", "reciprocal", "addcmul", "lerp", "sum", "mean"),
    *("dot", "mv", "mm", "bmm", "addmm", "addmv", "baddbmm", "convolution", "trace", "cumsum"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tanh", "sigmoid", "erf"),
    *("softplus", "gelu", "silu", "logaddexp", "logsumexp", "_softmax", "_log_softmax"),
    *("log_sigmoid_forward", "binary_cross_entropy_with_logits", "nll_loss_forward", "mse_loss"),
    *("cat", "stack", "index", "index_select", "gather", "clone", "copy", "_to_copy"),
    *("_unsafe_view", "squeeze", "unsqueeze", "repeat", "roll", "flip", "scalar_tensor", "arange"),
    *("zeros", "ones", "full", "eye", "zeros_like", "ones_like", "new_zeros", "new_ones"),
    *("scatter_add", "_embedding_bag", "_embedding_bag_forward_only"),
}


class _Operators(TorchDispatchMode):
    """Notes whether all the operators that run under it are smooth wherever they are finite."""

    smooth = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # The default imports TorchDynamo, which takes seconds.
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__.rstrip("_")
        whole_power = name == "pow" and isinstance(args[1], int | float) and args[1] % 1 == 0
        rounds = bool(kwargs and kwargs.get("rounding_mode"))
        self.smooth &= (name in _SMOOTH or func.is_view or whole_power) and not rounds
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def is_smooth(objective: Objective, example: Sequence[Any]) -> bool:
    """True only if the objective has no comparison, kink or root in it."""
    try:
        with _Operators() as seen:
            objective(*example)
    except Exception:  # It may need autograd itself, or not bear being watched.
        return False
    return seen.smooth
