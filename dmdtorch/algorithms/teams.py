"""All that an algorithm can do in a round."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from dmdtorch import control
from dmdtorch.algorithms.agreement import TeamSetup
from dmdtorch.algorithms.pair import Pair, each
from dmdtorch.draws import Index
from dmdtorch.errors import InputError
from dmdtorch.geometry import Simplex
from dmdtorch.graphs.communication import Communication, Inbox, State, per_mass
from dmdtorch.problem.modules.placed import Placed

T = TypeVar("T")

Gradients = Callable[[list[Tensor], list[Tensor], Index], tuple[list[Tensor], Sequence[Tensor]]]
"""From the points, the rivals heard and the round: the agents' objectives, and their gradients."""


class Teams:
    """Both teams' agents during one round, as `Algorithm.play` gets them.

    Every method takes and gives a `Pair`: team 1's `[agents, …]` tensor and team 2's, which
    arithmetic treats as one. Each may be called any number of times. It uses the round's links,
    suffers the round's faults, and is counted in the run's `cost`.

    Attributes:
        k: the round, from 0; a 0-d tensor in the compiled engine.
        lr: the teams' step sizes in this round.
    """

    def __init__(
        self,
        placed: Placed,
        communication: Communication,
        setups: Sequence[TeamSetup],
        states: Sequence[State],
        k: Index,
        lr: Pair,
        gradients: Gradients,
    ) -> None:
        self.k, self.lr, self.setups = k, lr, Pair(*setups)
        self._sets = setups[0].geometry, setups[1].geometry
        self._placed, self._communication, self._gradients = placed, communication, gradients
        self._states = states
        agreed = setups[0].agreement
        first, second = agreed.spectra
        self._gossips = (
            communication.gossip(0, k, agreed.exchanges, first),
            communication.gossip(1, k, agreed.exchanges, second),
        )
        self._crosses = communication.crosses(k)
        # The numbers that each team hears over each link to the rivals, and from facing rivals.
        self._told = [0, 0, 0]
        self._awake: Sequence[Tensor | None] = (None, None)
        # What a branch may change besides its results: push-sum's mass, the last news, the cost.
        self._memory: list[State] = [{}, {}]
        self._plain = communication.plain and agreed.exchanges == 1 and not agreed.feedback
        self._plain = self._plain and first is None and second is None
        if not self._plain:
            self._awake = [communication.awake(t, k, s["estimate"]) for t, s in enumerate(states)]
            self._memory = [
                {n: s[n] for n in ("mass", "heard", "unsent") if n in s} for s in states
            ]
        self._spent: Tensor | None = None
        self._uncounted_gradients = self._depth = 0
        self.first_heard: list[Tensor] | None = None
        self.first_gradient: tuple[list[Tensor], Sequence[Tensor]] | None = None

    @property
    def sets(self) -> Pair:
        """The teams' sets, with their mirror maps and penalties."""
        return Pair(*self._sets)

    def mix(self, points: Pair) -> Pair:
        """v = W(k)·x: each agent's weighted mean of its own and its neighbours' points."""
        return self._mix_and_hear(points, None)[0]

    def hear(self, points: Pair) -> Pair:
        """u: what each agent hears of its rivals' `points`, over the links between the teams."""
        return self._mix_and_hear(None, points)[1]

    def gossip(self, rows: Pair) -> Pair:
        """W(k)·rows for any quantity, such as a tracker. Its sum over the team stays the same.

        In rows that end in the set's shape, the entries of private coordinates stay as they are.
        """
        return Pair(*self._gossips).spread(rows)

    def gradient(self, points: Pair, heard: Pair) -> Pair:
        """The gradient of each agent's own cost, at its point and against the rival it heard."""
        return self._gradient(points, heard, self._gradients_so_far(), self.k)

    def step(self, points: Pair, directions: Pair, lr: Any = None) -> Pair:
        """The mirror step from `points` against `directions`, by default of size `self.lr`.

        Under push-sum a direction is divided by the agent's mass. A sleeping agent stays put.
        """

        def moved(team: int, point: Tensor, direction: Tensor, size: Any) -> Tensor:
            mass, awake = self._memory[team].get("mass"), self._awake[team]
            target = self._sets[team].step(point, per_mass(direction, mass), size)
            return target if awake is None else torch.where(awake, target, point)

        return each(moved, Pair(0, 1), points, directions, self.lr if lr is None else lr)

    def when(self, flag: bool | Tensor, function: Callable[[], T], otherwise: T) -> T:
        """`function()` if `flag`, which all agents must share, and else `otherwise`.

        Both are pairs, or lists or dicts of them. What is skipped is neither done nor counted.
        """
        if not (isinstance(flag, Tensor) and control.TRACER.get()):
            with self._branch():
                return function() if flag else otherwise
        tensors, layout = self._packed(otherwise)
        branch = self._inner(lambda _: function(), layout)
        return self._unpacked(control.when(flag, lambda: branch(*tensors), tensors), layout)

    def repeat(self, times: int, function: Callable[[Tensor, T], T], value: T) -> T:
        """`value = function(turn, value)` for each turn; unlike a `for`, it compiles only once."""
        turn = torch.zeros((), dtype=torch.int64, device=self._placed.like.device)
        if not (times and control.TRACER.get()):
            with self._branch():
                for done in range(times):
                    value = function(turn + done, value)
            return value
        tensors, layout = self._packed((turn, value))
        body = self._inner(lambda pair: (pair[0] + 1, function(*pair)), layout)

        def step(*carried: Tensor) -> tuple[Tensor, list[Tensor]]:
            following = body(*carried)
            return following[0] >= times, following

        return self._unpacked(control.repeat_until(step, tensors, times), layout)[1]

    # The rest serves the library's own methods and the engines.

    def inboxes(self, points: Pair, *, mixing: bool = True) -> Pair:
        """`mix` and `hear` in one wave of messages, as `Algorithm.update` takes them."""
        mixed, heard = self._mix_and_hear(points if mixing else None, points)
        mixed = mixed if mixing else points
        memory, awake, gossips = self._memory, self._awake, self._gossips
        return Pair(
            Inbox(mixed.first, heard.first, memory[0].get("mass"), awake[0], gossips[0]),
            Inbox(mixed.second, heard.second, memory[1].get("mass"), awake[1], gossips[1]),
        )

    @property
    def smooth(self) -> bool:
        """Whether both teams' costs are known to have no kink."""
        return all(self._placed.smooth)

    @property
    def noisy(self) -> bool:
        """Whether the gradient at one point may differ from round to round."""
        return self._placed.noisy or self._communication.faults.uses("gradient")

    def probe(self, points: Any, heard: Any, ago: Tensor | None = None) -> Pair:
        """`gradient` on the round's first sample of noise, so that differences show the cost.

        With `ago`, it is on the sample and the data of so many rounds before.
        """
        return self._gradient(points, heard, 0, self.k if ago is None else (self.k - ago).relu())

    def tell(self, rows: Any, missed: Any, *, exact: bool = False) -> Pair:
        """Hear moves of the rivals, or if `exact` a few numbers. Without news, have `missed`."""
        communication = self._communication
        told = list(rows) if exact else [communication.faults.message(part) for part in rows]
        self._count_told(told, coordinates=not exact)
        heard = communication.mix_and_hear((), (), self._crosses, told, coordinates=not exact)[1]
        if "heard" not in self._memory[0]:
            return Pair(*heard)
        return each(communication.unless_missed, Pair(0, 1), self.k, Pair(*heard), missed)

    def missed(self) -> Pair | None:
        """1 for each agent that gets no news of its rivals in this round; None if all always do."""
        if "heard" not in self._memory[0]:
            return None
        zeros = Pair(*(self._placed.like.new_zeros(len(rows), 1) for rows in self._placed.rows))
        return each(self._communication.unless_missed, Pair(0, 1), self.k, zeros, zeros + 1)

    def least(self, rows: Pair, *, coordinates: bool = False) -> Pair:
        """Each agent's minimum over itself and its neighbours, as `Gossip.least` takes it."""
        return Pair(*self._gossips).least(rows, coordinates=coordinates)

    @property
    def memories(self) -> list[State]:
        """What each team's communication must remember, as it stands."""
        return self._memory

    def spent(self) -> Tensor | tuple[int, int, int]:
        """The gradient calls, exchanges and numbers sent; a tensor only within a trace."""
        counts = self._tallied()
        # The teams gossip side by side, so the busier one sets the number of exchanges.
        if self._spent is None and Tensor not in map(type, counts):
            return counts[0], max(counts[1:3]), counts[3]
        spent = self._with_earlier(counts)
        return torch.stack([spent[0], spent[1].maximum(spent[2]), spent[3]])

    def _gradients_so_far(self) -> Index:
        return self._uncounted_gradients + (0 if self._spent is None else self._spent[0])

    def _gradient(self, points: Pair, heard: Pair, sample: Index, k: Index) -> Pair:
        found = self._gradients([*points], [*heard], k)
        if self.first_gradient is None and not self._depth:
            self.first_gradient = found
        self._uncounted_gradients += 1
        if self._plain:
            return Pair(*found[1])
        perturbed, (first, second) = self._communication.perturbed, found[1]
        return Pair(perturbed(0, k, sample, first), perturbed(1, k, sample, second))

    def _count_told(self, told: Sequence[Tensor], *, coordinates: bool = True) -> None:
        for team, sharing in enumerate(self._communication.sharing):
            numbers = math.prod(tuple(told[team].shape)[1:])
            shared = sharing.size if sharing and coordinates else numbers
            self._told[1 - team] += shared
            self._told[2] += numbers - shared

    def _message(self, rows: Tensor, memory: State) -> Tensor:
        """What the rivals get. With feedback, rounding errors cancel over the rounds."""
        if "unsent" not in memory:
            return self._communication.faults.message(rows)
        owed = rows + memory["unsent"]
        sent = self._communication.faults.message(owed)
        memory["unsent"] = owed - sent
        return sent

    def _inside(self, team: int, rows: Tensor) -> Tensor:
        geometry = self._sets[team]
        if "unsent" in self._memory[team] and type(geometry) is Simplex:
            # A projection would lift the zeros whenever the sum was rounded down, which is a bias.
            rows = rows.clamp_min(torch.finfo(rows.dtype).eps ** 2)
            return rows * (geometry.total / rows.sum(-1, keepdim=True))
        return geometry.project(rows)

    def _mix_and_hear(self, mixing: Pair | None, telling: Pair | None) -> tuple[Pair, Pair]:
        for given in (mixing, telling):
            if given is not None and not isinstance(given, Pair):
                raise InputError(
                    f"teams.mix and teams.hear take both teams' points, such as "
                    f"state['estimate'], not a {type(given).__name__}."
                )
        mixed, heard = (self._plainly if self._plain else self._in_full)(mixing, telling)
        if heard and self.first_heard is None and not self._depth:
            self.first_heard = heard
        return Pair(*mixed), Pair(*heard) if heard else Pair(None, None)

    def _plainly(self, mixing: Pair | None, telling: Pair | None) -> tuple[list[Any], list[Tensor]]:
        """What `_in_full` comes to when each message is one product with W(k)."""
        mixed: list[Any] = [None, None]
        if mixing is not None:
            mixed = [
                self._gossips[0].plainly(mixing.first),
                self._gossips[1].plainly(mixing.second),
            ]
        if telling is None:
            return mixed, []
        self._count_told((telling.first, telling.second))
        return mixed, [
            self._crosses[0].apply(telling.second),
            self._crosses[1].apply(telling.first),
        ]

    def _in_full(self, mixing: Pair | None, telling: Pair | None) -> tuple[list[Any], list[Tensor]]:
        communication, states, told = self._communication, [], []
        # Teammates get the same corrected message as rivals, and the correction is then taken back.
        # Under push-sum they get another, weighted by the mass.
        owed: list[Any] = [None if "mass" in own else own.get("unsent") for own in self._memory]
        if mixing is not None:
            mixing = each(lambda x, more: x if more is None else x + more, mixing, Pair(*owed))
            # Every mix starts from the round's first mass, so several quantities can be mixed.
            states = [old | {"estimate": x} for old, x in zip(self._states, mixing, strict=True)]
        if telling is not None:
            told = [self._message(*side) for side in zip(telling, self._memory, strict=True)]
            self._count_told(told)
        gossips, crosses = self._gossips if states else (), self._crosses if told else ()
        found, heard = communication.mix_and_hear(gossips, states, crosses, told)
        mixed: list[Any] = [None, None]
        for team, (rows, mass) in enumerate(found):
            rows = rows if owed[team] is None else rows - owed[team]
            # Rounded messages, and the negative weights of accelerated gossip, may leave the set.
            gossip = self._gossips[team]
            outside = communication.rounds_messages or (gossip.spectrum and gossip.exchanges > 1)
            mixed[team] = self._inside(team, rows) if outside else rows
            if mass is not None:
                self._memory[team]["mass"] = mass
        for team, memory in enumerate(self._memory) if heard else ():
            if communication.rounds_messages:
                heard[team] = self._inside(1 - team, heard[team])
            if "heard" in memory:
                news = communication.unless_missed(team, self.k, heard[team], memory["heard"])
                heard[team] = memory["heard"] = news
        return mixed, heard

    def _tallied(self) -> list[Any]:
        """The gradient calls, each team's exchanges and the numbers sent since the last call."""
        counts: list[Any] = [self._uncounted_gradients, 0, 0, 0]
        told = self._told
        for team, gossip in enumerate(self._gossips):
            tally, messages = gossip.tally, gossip.links.messages
            counts[1 + team] = tally.exchanges * (messages > 0)
            counts[3] += tally.numbers * messages + told[team] * self._crosses[team].messages
            tally.exchanges = tally.numbers = 0
        counts[3] += told[2] * self._placed.agents[0]
        self._uncounted_gradients, self._told = 0, [0, 0, 0]
        return counts

    def _with_earlier(self, counts: list[Any]) -> Tensor:
        """All counts so far in one tensor, which unlike the tallies can pass through a branch."""
        device = self._placed.like.device
        if Tensor in map(type, counts):
            spent = torch.stack([torch.as_tensor(count, device=device) for count in counts])
        else:
            spent = torch.tensor(counts, device=device)
        return spent if self._spent is None else spent + self._spent

    @contextlib.contextmanager
    def _branch(self) -> Iterator[None]:
        """Only its results leave a branch, so what happens in one is not the round's first."""
        self._depth += 1
        yield
        self._depth -= 1

    def _packed(self, value: Any) -> tuple[list[Tensor], Any]:
        return tree_flatten((value, self._memory, self._with_earlier(self._tallied())))

    def _unpacked(self, tensors: Sequence[Tensor], layout: Any) -> Any:
        value, self._memory, self._spent = tree_unflatten(tensors, layout)
        return value

    def _inner(self, function: Callable[[Any], Any], layout: Any) -> Callable[..., list[Tensor]]:
        """`function` on flat tensors, with the round's memory and cost carried along."""

        def flat(*tensors: Tensor) -> list[Tensor]:
            with self._branch():
                result = function(self._unpacked(tensors, layout))
            return self._packed(result)[0]

        return flat
