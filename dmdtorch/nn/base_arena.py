"""What both arenas do alike: a round's exchange, its faults, and the loss of all agents."""

import contextlib
import functools
import operator
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

from dmdtorch import arguments
from dmdtorch.algorithms import Algorithm, Pair, Teams
from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.pair import Pairs
from dmdtorch.draws import Draws
from dmdtorch.engines.round import Round
from dmdtorch.errors import InputError
from dmdtorch.faults import Fault, Faults, listed
from dmdtorch.graphs import Network
from dmdtorch.graphs.communication import SEQUENCES, Communication, Inbox, State, per_mass
from dmdtorch.graphs.gossip import Spectrum
from dmdtorch.nn.loop_checks import LoopChecks
from dmdtorch.nn.mixing import GraphMixing, ThroughLayers
from dmdtorch.problem.modules.stacks import Stacks
from dmdtorch.problem.modules.weights import Weights

# What communication keeps between rounds. Each is a buffer for each team, where it is needed.
_MEMORY = ("mass", "heard", "unsent")


class Connection(NamedTuple):
    """The players and the links, in one dtype and on one device.

    Attributes:
        placement: what the players were like when this was made.
        parts: the very objects that the links were made from.
        plain: the links with no layers, for what the agents find out before the first round.
        exchange: the round in which the arena mixes.
    """

    placement: tuple[Any, ...]
    parts: tuple[Any, ...]
    plain: Communication
    exchange: Round


@dataclass
class _Hearing:
    """What the next gradient is taken against.

    Attributes:
        masses: push-sum's; None for a team that has none.
        samples: the gradients taken so far in this round, each of which has noise of its own.
        lent: whether an optimizer plays the round, and sees to the masses and the noise itself.
    """

    stacks: Sequence[Stacks]
    heard: Sequence[Tensor]
    masses: Sequence[Tensor | None] = (None, None)
    samples: int = 0
    lent: bool = False


class BaseArena(nn.Module):
    """Two teams and a `GraphMixing` layer for each of a network's four sequences.

    Attributes:
        mixing: the layers "team1", "team2", "cross1" and "cross2".
        round: the k of the last exchange.
        inboxes: what each team got in it.
        agreement: how the teams gossip in `mix`. `GradientTracking` sets it.
    """

    agreement = Agreement()
    faults: tuple[Fault, ...] = ()
    round = 0
    inboxes: Sequence[Inbox] = ()
    _connected: Connection | None = None
    _hearing: _Hearing | None = None
    _in_closure = False
    # For each team, who is awake in this round, and the rows at which the others must stay.
    _asleep: Sequence[tuple[Stacks, Tensor, Tensor]] = ()

    def __init__(self, network: Network, faults: Fault | Sequence[Fault] | None, seed: int) -> None:
        super().__init__()
        self.network, self.seed = network, arguments.count("seed", seed, least=0)
        self.faults = listed(() if faults is None else faults)
        self._checks = LoopChecks()
        self._add_layers()

    def _add_layers(self) -> None:
        self.mixing = nn.ModuleDict()
        for name, sequence in zip(SEQUENCES, self.network.sequences, strict=True):
            self.mixing[name] = layer = GraphMixing(sequence)
            layer.draws = Draws.seeded(self.seed).fold(name)

    def _placement(self) -> tuple[Any, ...]:
        """Whatever `_place` depends on."""
        raise NotImplementedError

    def _place(self) -> Any:
        """The players as a round takes them."""
        raise NotImplementedError

    def stacks(self) -> list[Stacks]:
        """Each team's tensors that are mixed."""
        raise NotImplementedError

    @property
    def connection(self) -> Connection:
        """It is made anew after `.to()`, and after a layer or the faults have been replaced."""
        known, placement = self._connected, self._placement()
        if known is None or known.placement != placement:
            with torch.inference_mode(False):
                known = self._connect(self._place(), placement)
        elif not all(map(operator.is_, known.parts, self._parts())):
            known = self._connect(known.exchange.placed, placement)
        self._connected = known
        return known

    def _parts(self) -> tuple[Any, ...]:
        pairs = zip((self.mixing[name] for name in SEQUENCES), self.network.sequences, strict=True)
        sequences = (
            layer.sequence if isinstance(layer, GraphMixing) else own for layer, own in pairs
        )
        return self.agreement, self.faults, *sequences

    @torch.inference_mode(False)
    @torch.no_grad()
    def _connect(self, placed: Any, placement: tuple[Any, ...]) -> Connection:
        _, faults, *sequences = parts = self._parts()
        for name, own, wanted in zip(SEQUENCES, sequences, self.network.sequences, strict=True):
            if own.shape != wanted.shape:
                raise InputError(f"the layer {name} has shape {own.shape}, not {wanted.shape}.")
        plain = Communication.over(
            sequences, placed.like, self.seed, Faults(listed(faults)), placed.ranks, placed.sharing
        )
        self._start_memory(placed, plain)
        layered = ThroughLayers(plain, self.mixing, sequences)
        exchange = Round(placed, layered, Algorithm(), self.agreement, self.seed)
        return Connection(placement, parts, plain, exchange)

    def _start_memory(self, placed: Any, plain: Communication) -> None:
        """Add the buffers that these links need, unless they are there."""
        feedback = Agreement(feedback=plain.faults.uses("message"))
        play = Round(placed, plain, Algorithm(), feedback, self.seed)
        states = play.start([stacks.read() for stacks in self.stacks()])
        if "heard" in states[0]:  # A loop need not begin with round 0, whose news always arrives.
            states = play.played(_listen, states, 0, Pair(0.0, 0.0))[0]
        for team, state in enumerate(states, 1):
            for name in _MEMORY:
                known, fresh = getattr(self, f"{name}{team}", None), state.get(name)
                if known is None or fresh is None or known.shape != fresh.shape:
                    self.register_buffer(f"{name}{team}", fresh if fresh is None else fresh.clone())

    @property
    def placed(self) -> Any:
        return self.connection.exchange.placed

    @property
    def communication(self) -> Communication:
        return self.connection.plain

    @property
    def exchanges(self) -> int:
        """How often `mix` gossips."""
        return self.agreement.exchanges

    @exchanges.setter
    def exchanges(self, number: int) -> None:
        self.agreement = replace(self.agreement, exchanges=arguments.count("exchanges", number))

    @property
    def spectra(self) -> Sequence[Spectrum | None]:
        """For each team, what accelerated gossip knows of its links. `GradientTracking` sets it."""
        return self.agreement.spectra

    @spectra.setter
    def spectra(self, spectra: Sequence[Spectrum | None]) -> None:
        lowest, highest = spectra[0] or spectra[1] or (-1.0, 1.0)
        fast = (spectra[0] is not None, spectra[1] is not None)
        self.agreement = replace(
            self.agreement, accelerated=fast, lowest=float(lowest), highest=float(highest)
        )

    @property
    def next_round(self) -> int:
        return 0 if self._hearing is None else self.round + 1

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_connected": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An arena that an earlier release pickled has these entries in other forms."""
        state = {"_checks": LoopChecks(), **state, "_connected": None}
        gossip = {name: state.pop(name) for name in ("exchanges", "spectra") if name in state}
        heard = state.pop("_heard", None) or [inbox.heard for inbox in state.get("inboxes", ())]
        super().__setstate__(state)
        for name, value in gossip.items():
            setattr(self, name, value)
        if heard and self._hearing is None:
            masses = [self._buffers[f"mass{team}"] for team in (1, 2)]
            self._hearing = _Hearing(self.stacks(), heard, masses)
        if "mixing" not in self._modules:
            self._add_layers()
        if self._asleep:
            _watch_sleepers().add(self)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._asleep = ()
        super()._load_from_state_dict(*args, **kwargs)

    def memories(self, agreement: Agreement, like: Tensor) -> list[State]:
        """What each team's communication remembers."""
        names = _MEMORY if agreement.feedback else _MEMORY[:2]
        found = [{name: self._buffers[f"{name}{team}"] for name in names} for team in (1, 2)]
        return [
            {n: t.to(like, copy=True) for n, t in own.items() if t is not None} for own in found
        ]

    def states(self, stacks: Sequence[Stacks], agreement: Agreement) -> list[State]:
        """The same with the estimates, as a round begins."""
        self._hold_sleepers()
        sides = zip(stacks, self.memories(agreement, stacks[0].like), strict=True)
        return [{"estimate": own.read(), **memory} for own, memory in sides]

    def remember(self, states: Sequence[State]) -> list[State]:
        """Keep communication's entries of these states, and give back the others."""
        for team, state in enumerate(states, 1):
            for name in state.keys() & _MEMORY:
                if (known := self._buffers[f"{name}{team}"]) is not None:
                    known.copy_(state[name])
        return [{n: rows for n, rows in own.items() if n not in _MEMORY} for own in states]

    def mix(self, k: int) -> None:
        """Round k's exchange. Both teams hear the estimates as they were before it."""
        self._exchange(k, mixing=True)

    def hear(self, k: int) -> None:
        """Hear the rivals as they are now, over round k's links, and mix nothing."""
        self._exchange(k, mixing=False)

    @torch.no_grad()
    def _exchange(self, k: int, *, mixing: bool) -> None:
        if self._in_closure:
            raise InputError(
                "AlgorithmOptimizer.step plays the whole round, mixing included. Take mix and "
                "hear out of its closure."
            )
        k = arguments.count("the round", k, least=0)
        self._checks.before_exchange(self.named_parameters())
        play, stacks = self.connection.exchange, self.stacks()
        before = self.states(stacks, self.agreement)

        def exchange(state: Pairs, teams: Teams) -> Pairs:
            self.inboxes = list(teams.inboxes(state["estimate"], mixing=mixing))
            return {}

        self.remember(play.played(exchange, before, k, Pair(0.0, 0.0))[0])
        mixed, heard, masses, awake, _ = zip(*self.inboxes, strict=True)
        for own, rows in zip(stacks, mixed, strict=True) if mixing else ():
            own.write(rows)
        samples = self._hearing.samples if self._hearing and k == self.round else 0
        self._await_gradient(k, _Hearing(stacks, heard, masses, samples), mixed)
        if awake[0] is not None:
            self._asleep = list(
                zip(stacks, awake, (own["estimate"] for own in before), strict=True)
            )
            for parameter in self.parameters():
                vars(parameter)["_has_sleepers"] = True
            _watch_sleepers().add(self)

    def _await_gradient(self, k: int, hearing: _Hearing, points: Sequence[Tensor]) -> None:
        self.round, self._hearing, self._asleep = k, hearing, ()
        parameters, rows = list[Tensor](), list[Tensor]()
        for own, point in zip(hearing.stacks, points, strict=True):
            parts = own.parted(point)
            parameters += own.parameters.values()
            rows += (parts[name] for name in own.parameters)
        self._checks.after_exchange(k, parameters, rows)

    def _hold_sleepers(self) -> None:
        """Undo the steps of the agents that sleep through this round."""
        for stacks, awake, rows in self._asleep:
            stacks.put_back(rows, unless=awake)

    @property
    def mixed_by_hand(self) -> bool:
        """Whether the last exchange was a call of `mix` or `hear`."""
        return self._hearing is not None and not self._hearing.lent

    @contextlib.contextmanager
    def lent(self, stacks: Sequence[Stacks], heard: Sequence[Tensor], k: int) -> Iterator[None]:
        """A block in which an optimizer's closure takes a plain gradient against `heard`."""
        self._await_gradient(k, _Hearing(stacks, heard, lent=True), [own.read() for own in stacks])
        self._in_closure = True
        try:
            yield
        finally:
            self._in_closure = False

    def _rivals(self) -> list[Weights]:
        """For each team, the rival that each of its agents has heard."""
        if (hearing := self._hearing) is None:
            raise InputError("no agent has heard its rivals yet. Call mix(k) first, every round.")
        return [hearing.stacks[1 - team].parted(rows) for team, rows in enumerate(hearing.heard)]

    def _total(self, costs: Sequence[Tensor]) -> Tensor:
        """The sum of the agents' costs, with the gradient that each is to step along."""
        hearing = self._hearing
        assert hearing is not None
        total = self._team_total(0, costs[0], hearing) + self._team_total(1, costs[1], hearing)
        hearing.samples += total.requires_grad
        self._checks.watch(total, [p for own in hearing.stacks for p in own.parameters.values()])
        return total

    def _team_total(self, team: int, costs: Tensor, hearing: _Hearing) -> Tensor:
        stacks, mass = hearing.stacks[team], hearing.masses[team]
        noisy = not hearing.lent and Faults(listed(self.faults)).uses("gradient")
        if not (costs.requires_grad and (noisy or mass is not None) and stacks.trained):
            return costs.sum()
        mass = mass if mass is None else mass.to(costs.device)
        if mass is not None and mass.numel() == len(costs) and not noisy:
            return per_mass(costs, mass.flatten()).sum()
        # Noise, and a mass for each coordinate, act on the gradient itself. It is taken here once
        # more, and a term whose value is 0 makes up the difference.
        trained = stacks.trained
        slopes = torch.autograd.grad(
            costs.sum(), list(trained.values()), retain_graph=True, allow_unused=True
        )
        plain = stacks.gradient(dict(zip(trained, slopes, strict=True)))
        felt = self.communication.perturbed(team, self.round, hearing.samples, plain)
        rows = stacks.joined(stacks.weights)
        return costs.sum() + ((per_mass(felt, mass) - plain) * (rows - rows.detach())).sum()


def _listen(state: Pairs, teams: Teams) -> Pairs:
    teams.hear(state["estimate"])
    return {}


@functools.cache
def _watch_sleepers() -> "weakref.WeakSet[BaseArena]":
    """The arenas whose sleeping agents are put back after any optimizer's step.

    A zero gradient would not keep them still under momentum, weight decay or a penalty.
    """
    arenas: weakref.WeakSet[BaseArena] = weakref.WeakSet()

    @torch._disable_dynamo
    def hold_all() -> None:
        for arena in arenas:
            arena._hold_sleepers()

    def hold(optimizer: torch.optim.Optimizer, *_: Any) -> None:
        # The compiled step of an optimizer that has no sleepers must stay one graph.
        concerned = not torch.compiler.is_compiling()
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                concerned = concerned or hasattr(parameter, "_has_sleepers")
        if concerned:
            hold_all()

    register_optimizer_step_post_hook(hold)
    return arenas
