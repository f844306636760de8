"""One primal-dual interior point solver, on plain tensors. It knows no game, set or agent."""

from dmdtorch.interior.constraints import Constraints, Sphere
from dmdtorch.interior.field import Field
from dmdtorch.interior.solver import Iterate, Solver, Status

__all__ = ["Constraints", "Field", "Iterate", "Solver", "Sphere", "Status"]
