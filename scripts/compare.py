"""Compare methods over seeds. `--help` lists the choices."""

from dmdtorch.cli import compare

if __name__ == "__main__":
    compare()
