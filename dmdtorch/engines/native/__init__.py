"""Turns a pure tensor function into one C++ loop: trace, lower, fuse, build.

On a small team a round is a few hundred arithmetic operations, so the cost of a general compiler
(tens of seconds to start, a tensor allocation for each intermediate) would be nearly all there is.
This one knows the common operators and calls back into PyTorch for the rest.
"""

from dmdtorch.engines.native.loop import Loop
from dmdtorch.engines.native.program import CompileError

__all__ = ["CompileError", "Loop"]
