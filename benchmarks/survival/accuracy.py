"""The restricted mean beside Kaplan–Meier with logistic IPW, and the coverage of intervals and bands.

    python -m benchmarks.survival accuracy [--designs austin] [--runs 100] [--rows 2000]

With competing risks, the figures are for the first cause's incidence and the time lost to it, and the peer is
Aalen–Johansen. Finished runs are kept, so a second call resumes.
"""

import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table
from benchmarks.survival.designs import DESIGNS


def weighted_time_lost(table, horizon):
    """The peer's effect on the time lost to the first cause."""
    x = (table["x"] - table["x"].mean(0)) / table["x"].std(0)
    propensities = LogisticRegression(C=1e6, max_iter=1000).fit(x, table["z"]).predict_proba(x)
    by_group = []
    for group in (0, 1):
        rows = table["z"] == group
        weights = 1 / propensities[rows, group]
        times, place = np.unique(table["time"][rows], return_inverse=True)
        at_risk = np.bincount(place, weights)[::-1].cumsum()[::-1]
        first, either = (
            np.bincount(place, weights * is_event) / at_risk
            for is_event in (table["event"][rows] == 1, table["event"][rows] > 0)
        )
        survival = np.r_[1, np.cumprod(1 - either)[:-1]]
        by_group.append((survival * first) @ (horizon - times).clip(min=0))
    return by_group[1] - by_group[0]


def _inside(truth, ends):
    return (ends[0] <= truth + 1e-12) & (truth <= ends[1] + 1e-12)


def measure(name, rows, run):
    design = DESIGNS[name]
    table = design.draw(run, rows).table()
    # In a rare sample, no row of a group is followed to the horizon.
    reach = min(table["time"][table["z"] == group].max() for group in (0, 1))
    if reach < design.horizon:
        return {"refused": True}
    curves = torchcfd.survival(table, "z", "time", "event", "x", horizon=design.horizon)
    incidence = design.incidence(curves.times)
    is_competing = bool(curves.incidence)
    curves = curves.incidence[1] if is_competing else curves
    truth = incidence if is_competing else 1 - incidence
    effect = design.time_lost if is_competing else -design.time_lost
    mean = curves.restricted_mean
    return {
        "refused": False,
        "censored": float(np.mean(table["event"] == 0)),
        "error": mean.estimate - effect,
        "std_error": mean.std_error,
        "peer": weighted_time_lost(table, design.horizon) - design.time_lost,
        "mean": bool(_inside(effect, mean.interval)),
        "pointwise": float(_inside(truth[1] - truth[0], curves.interval).mean()),
        "band": bool(_inside(truth[1] - truth[0], curves.band).all()),
        "groups": float(np.mean([_inside(truth[group], curves.mean_intervals[group]) for group in (0, 1)])),
        "doubts": list(curves.doubts),
    }


def _ratio(errors, peer):
    """Of the RMSEs, with its standard error by the delta method."""
    ours, theirs = np.square(errors), np.square(peer)
    ratio = np.sqrt(ours.mean() / theirs.mean())
    spread = np.std(ours / ours.mean() - theirs / theirs.mean(), ddof=1)
    return f"{ratio:.2f} ± {ratio * spread / 2 / np.sqrt(len(ours)):.2f}"


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=600)


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    lines = []
    for name in options.designs:
        every_run = Records(RESULTS / "survival" / f"{name}.jsonl").runs(
            (name, options.rows), options.runs, measure
        )
        runs = every_run[~every_run["refused"]]
        design = DESIGNS[name]
        peer_rmse = np.sqrt(np.square(runs["peer"]).mean())
        line = {
            "design": name + " (held out)" * design.held_out,
            "runs": len(runs),
            "censored": f"{runs['censored'].mean():.0%}",
            "peer's models": "right" if design.is_logistic else "wrong",
            "its bias over its RMSE": f"{abs(runs['peer'].mean()) / peer_rmse:.1f}",
            "RMSE over the peer's": _ratio(runs["error"], runs["peer"]),
        }
        for title, key in (
            ("restricted mean", "mean"),
            ("pointwise", "pointwise"),
            ("band", "band"),
            ("groups", "groups"),
        ):
            line[f"{title}, %"] = mean_and_error(100 * runs[key].astype(float), 0)
        lines.append(line | {"doubts, %": f"{100 * runs['doubts'].map(bool).mean():.0f}"})
    print_table(lines)
