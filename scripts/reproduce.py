"""Put the paper's claims to the test. `experiment=NAME` runs one study."""

from dmdtorch.cli import reproduce

if __name__ == "__main__":
    reproduce()
