"""The paper's algorithm as an ordinary PyTorch loop, on its power allocation game."""

import dmdtorch as dmd


def main(rounds: int = 1000) -> dmd.nn.Arena:
    model = dmd.nn.Arena(dmd.games.power_alloc(), dmd.Network.ring(6))
    optimizer = dmd.optim.MirrorDescent(model.parameters(), lr=1.0)
    scheduler = dmd.optim.PowerDecay(optimizer, power=0.5)
    for k in range(rounds):
        optimizer.zero_grad()
        model.mix(k)  # Agents average their neighbours' estimates and hear their rivals.
        model().backward()  # Each row of the gradient is one agent's own.
        optimizer.step()
        scheduler.step()
    print(f"value {model.value():.4f}, gap {model.gap():.1e}")
    return model


if __name__ == "__main__":
    main()
