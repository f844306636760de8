"""Play one game, or a sweep. `--help` lists the choices."""

from dmdtorch.cli import train

if __name__ == "__main__":
    train()
