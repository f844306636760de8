"""What the commands print besides their results."""

import shlex
from pathlib import Path

from dmdtorch.cli.assembly import launch_folder
from dmdtorch.graphs import Network
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run.record import display
from dmdtorch.run.record.panels import printable


def short_path(path: Path) -> str:
    """A path to copy into the shell that started the command."""
    base = launch_folder()
    return shlex.quote(str(path.relative_to(base) if path.is_relative_to(base) else path))


def say_readings(game: Game | ModuleGame, network: Network) -> None:
    """Show what was made of the user's files, while there is still time to stop the run."""
    if lines := [*game.readings, *network.readings]:
        print(
            display.as_text([("read", printable(line)) for line in lines]), end="\n\n", flush=True
        )
