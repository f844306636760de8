"""When `solve` plays Newton's method, when tracking, and how either is stored and resumed."""

import numpy as np
import pytest
import torch
from support import folders
from support.penalties import Square

import dmdtorch as dmd
from dmdtorch import faults
from dmdtorch.errors import DmdWarning, InputError

ALONE, LINE = dmd.Simplex(1), dmd.Box(-1, 2)


def bowl(x=LINE, **options):
    data = torch.tensor([[0.2, 0.4], [0.6, 0.8]])
    return dmd.Game(lambda x, _, c: (x - c).square().mean(), x, ALONE, data, **options)


class Clipped(dmd.Box):
    def project(self, point):
        return point.clamp(-1, 0.3)


UNFIT = {
    "noisy": (bowl, {"faults": faults.Noise(0.1)}),
    "rounded": (bowl, {"faults": faults.Quantize(8)}),
    "mini-batches": (lambda: bowl(batch_size=1), {}),
    "change by the round": (lambda: bowl(by_round=True), {}),
    "kink in y": (lambda: dmd.Game(lambda _, y: -(y - 0.3).abs() - y**2, ALONE, LINE), {}),
    "Clipped": (lambda: bowl(Clipped(-1, 2)), {}),
    "Square": (lambda: bowl(x_penalty=Square()), {}),
    "not convex-concave": (lambda: bowl(convex=False), {}),
    "10,001 rows": (
        lambda: dmd.Game(lambda x, _: x @ x, dmd.Reals(10_000), ALONE, convex=True),
        {},
    ),
    "second derivative": (
        lambda: dmd.Game(
            lambda x, _: torch.cdist(x[None], x.new_full((1, 1), 5)) ** 2, LINE, ALONE
        ),
        {},
    ),
}


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("reason", UNFIT)
def test_where_it_does_not_fit_solve_tracks_and_a_name_is_refused(reason):
    make, settings = UNFIT[reason]
    with pytest.raises(InputError, match=f"Newton's method does not fit this run: .*{reason}"):
        dmd.train(make(), algorithm="newton", **settings)
    result = dmd.solve(make(), steps=3, **settings)
    assert result.algorithm == "tracking"
    assert reason in str(result).splitlines()[0]


@pytest.mark.parametrize(
    "settings",
    [{"lr": 0.1}, {"schedule": "power"}, {"geometry": "euclidean"}, {"engine": "compiled"}],
)
def test_a_callers_own_setting_keeps_tracking(settings):
    assert dmd.solve(bowl(), tol=1e-3, **settings).algorithm == "tracking"
    with pytest.raises(InputError, match=r"takes no|cannot be compiled"):
        dmd.train(bowl(), algorithm="newton", **settings)


def test_a_huge_game_is_refused_before_its_network_is_built():
    game = dmd.Game(lambda x, y: x @ y, dmd.Simplex(2000), dmd.Simplex(2000), agents=10**8)
    with pytest.raises(InputError, match="second derivatives would be"):
        dmd.train(game, algorithm="newton")


def test_a_stall_ends_a_named_run_and_says_so():
    with pytest.warns(DmdWarning, match="Newton's method stalled"):
        result = dmd.train(bowl(), algorithm="newton", tol=0, dtype="float32")
    assert (result.algorithm, result.converged) == ("newton", False)
    assert result.steps < 30


@pytest.fixture
def stalls(monkeypatch):
    monkeypatch.setattr("dmdtorch.interior.solver.MOST_STEPS", 2)


def test_tracking_goes_on_from_newtons_best_point(stalls):
    result = dmd.solve(dmd.games.power_alloc(), faults=faults.Stale(0.5), log_every=1)
    assert (result.algorithm, result.converged) == ("tracking", True)
    assert "stalled" in result.algorithm_reason
    assert result.value == pytest.approx(0.575153542469, abs=1e-9)
    gaps = result.curve("gap/last")[1]
    assert gaps[3] == pytest.approx(min(gaps[:3]))
    assert gaps[3] < gaps[0] / 3


def test_newtons_answer_is_kept_if_tracking_then_fails(stalls):
    """Tracking's steps reach the boundary, where this form of the entropy is not a number."""
    scores = torch.tensor([0.0, 1.0, 3.0]).double()
    game = dmd.Game(lambda x, _: 0.05 * x @ x.log() - scores @ x, dmd.Simplex(3), ALONE)
    with pytest.warns(DmdWarning, match="from Newton's best point, and failed"):
        result = dmd.solve(game)
    assert result.converged is False
    assert result.value == pytest.approx(-3, abs=0.01)


def test_the_result_names_the_method_whose_answer_it_is(stalls):
    with pytest.warns(DmdWarning, match="not converged"):
        result = dmd.solve(dmd.games.power_alloc(), steps=2)
    assert (result.algorithm, result.settings["algorithm"]["type"]) == ("newton", "Tracking")
    assert dmd.train(bowl(), steps=1).algorithm == "mirror_descent"


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize(
    ("game", "stall", "cut"),
    [("power_alloc", 150, 3), ("matrix", 150, 2), ("power_alloc", 2, 2), ("power_alloc", 2, 20)],
)
def test_it_resumes_bit_for_bit(game, stall, cut, tmp_path, monkeypatch):
    monkeypatch.setattr("dmdtorch.interior.solver.MOST_STEPS", stall)
    payoffs = np.random.default_rng(0).normal(size=(4, 6, 6))
    game = dmd.games.matrix(payoffs) if game == "matrix" else dmd.games.power_alloc()
    settings = {"faults": faults.Drop(0.3), "reference": False, "track": 2}
    dmd.solve(game, folder=tmp_path / "whole", steps=40, **settings)
    dmd.solve(game, folder=tmp_path / "cut", steps=cut, **settings)
    dmd.solve(game, resume=tmp_path / "cut", steps=40)
    folders.assert_identical(tmp_path / "cut", tmp_path / "whole")


def test_it_is_a_choice_of_the_command_and_of_compare(train_command):
    done = train_command("algorithm=newton", "tol=1e-9", "hydra.run.dir=run")
    assert done.stdout.split()[:2] == ["method", "newton"]
    assert "0.57515354" in done.stdout
    options = ("algorithm=newton", "algorithm.fallback=true", "faults.noise=0.1", "engine=eager")
    assert "noisy" in train_command(*options, "steps=5", "hydra.run.dir=noisy").stdout
    assert "noisy" in train_command("resume=noisy", "steps=10").stdout
    table = dmd.compare(bowl(), None, ["newton", "gt_gda"], seeds=1, steps=30, tol=1e-9).table()
    assert table.loc["newton", "rounds"] < 10
