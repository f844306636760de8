"""What TensorBoard shows first: a few cards, and a layout for its Custom Scalars tab."""

from collections.abc import Mapping

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

# TensorBoard sorts its groups of cards by name, and opens the first two.
_ANSWER, _TEAMS = "1_answer", "2_teams"
_TEAM_CARDS = {
    "consensus": "consensus/team{}",
    "worst_regret": "average_regret/team{}/max",
    "worst_regret_bound": "average_regret_bound/team{}/max",
}
_CHARTS = {
    "gap": r"(gap|stationarity)/(last|average)$",
    "value": r"value/(last|average|team\d)$",
    "distance within the teams and to the equilibrium": r"(consensus|distance)/team\d$",
    "regret of the worst agents": r"average_regret(_bound)?/team\d/max$",
}


def cards(scalars: Mapping[str, float]) -> dict[str, float]:
    """The gap and value of a round's better estimates, and how the worse team stands."""
    found = {}
    for label in ("gap", "stationarity"):
        if f"{label}/average" in scalars:
            better = min(("last", "average"), key=lambda kind: scalars[f"{label}/{kind}"])
            found[f"{_ANSWER}/{label}"] = scalars[f"{label}/{better}"]
            found[f"{_ANSWER}/value"] = scalars[f"value/{better}"]
    for team in ("team1", "team2"):
        if f"value/{team}" in scalars:
            found[f"{_ANSWER}/cost_{team}"] = scalars[f"value/{team}"]
    for card, pattern in _TEAM_CARDS.items():
        if teams := [scalars[name] for name in map(pattern.format, (1, 2)) if name in scalars]:
            found[f"{_TEAMS}/{card}"] = max(teams)
    return found


def layout() -> Summary:
    """Charts that each overlay several related metrics."""
    charts = [
        layout_pb2.Chart(title=title, multiline=layout_pb2.MultilineChartContent(tag=[pattern]))
        for title, pattern in _CHARTS.items()
    ]
    page = layout_pb2.Layout(category=[layout_pb2.Category(title="overview", chart=charts)])
    value = Summary.Value(
        tag=metadata.CONFIG_SUMMARY_TAG,
        metadata=metadata.create_summary_metadata(),
        tensor=TensorProto(dtype=DT_STRING, string_val=[page.SerializeToString()]),
    )
    return Summary(value=[value])
