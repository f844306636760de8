"""Robust matched filtering: a filter h against the worst signal s within ε of a pulse s₀.

Sensor i knows only its own noise power Nᵢ, and has the objective 2hᵀs − Nᵢ‖h‖². With N their mean,
the best h earns ‖s‖²/N, the signal-to-noise ratio. So the worst signal is the pulse shrunk by ε,
s = (1 − ε/‖s₀‖)·s₀, the robust filter is s/N, and the value is (‖s₀‖ − ε)²/N.

    dmdtorch-train game=custom game.factory=examples/matched_filter.py:make \
        algorithm=tracking tol=1e-9 +game.options.distortion=0.3
"""

import torch
from torch import Tensor

import dmdtorch as dmd

PULSE = torch.hann_window(8, periodic=False, dtype=torch.float64)
NOISE_POWERS = torch.tensor([0.2, 0.4, 0.5, 0.9], dtype=torch.float64)


def output_quality(taps: Tensor, signal: Tensor, noise_power: Tensor) -> Tensor:
    return 2 * taps @ signal - noise_power * taps @ taps


def make(distortion: float = 0.5) -> dmd.Game:
    # Sets must be bounded. No best reply is longer than this, so the bound changes nothing.
    longest = float((PULSE.norm() + distortion) / NOISE_POWERS.mean())
    filters, signals = dmd.Ball(torch.zeros(8), longest), dmd.Ball(PULSE, distortion)
    return dmd.Game(output_quality, x=filters, y=signals, data=NOISE_POWERS, maximize=True)


def main(distortion: float = 0.5) -> dmd.Result:
    result = dmd.solve(make(distortion))
    closed_form = (PULSE.norm() - distortion).clamp_min(0) ** 2 / NOISE_POWERS.mean()
    print(f"worst signal-to-noise ratio {result.value:.9f}, in closed form {closed_form:.9f}")
    return result


if __name__ == "__main__":
    main()
