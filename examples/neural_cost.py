"""Three agents each fit a network to samples of a cost of their own, then play the fits."""

import torch

import dmdtorch as dmd

torch.manual_seed(0)
square = dmd.Box([-1, -1], [1, 1])
costs = [dmd.nn.SaddleNet(square, square) for _ in range(3)]
for net, target in zip(costs, (0.0, 0.4, 0.8), strict=True):
    x, y = 2 * torch.rand(2, 500, 2) - 1
    net.fit(x, y, ((x - target) ** 2 + 2 * x * y - y**2).sum(1) + 0.01 * torch.randn(500))

result = dmd.solve(dmd.Game(costs, x=square, y=square), tol=1e-6)
print(f"x {result.x.numpy().round(2)}, y {result.y.numpy().round(2)}, gap {result.gap:.1e}")
