"""A penalty as a user would write one."""

import dmdtorch as dmd


class Square(dmd.Penalty):
    separable = True

    def value(self, point):
        return point.square()

    def prox(self, point, steps):
        return point / (1 + 2 * steps)
