"""The league's tables and its figure. `runs` maps (entrant, design) to a table of runs."""

import numpy as np

from benchmarks.common.records import print_table
from benchmarks.league import designs, large_designs

DESIGNS = designs.DESIGNS | large_designs.DESIGNS
OURS = ["estimate", "influence", "subsampling"]
_RESAMPLES = 500


def _rmse(errors):
    return np.sqrt(np.square(errors).mean(-1))


def _resampled(runs, entrant, name):
    """Return the errors in row 0 and bootstrap resamples below. Every entrant gets the same resamples."""
    errors = runs[entrant, name]["error"].to_numpy()
    rows = np.random.default_rng(list(DESIGNS).index(name)).integers(
        len(errors), size=(_RESAMPLES, len(errors))
    )
    return np.vstack([errors, errors[rows]])


def _best(runs, peer, name):
    """Return the peer's variant with the lowest RMSE on this design. DoubleML has several."""
    kinds = [entrant for entrant, design in runs if design == name and entrant.startswith(peer)]
    return min(kinds, key=lambda entrant: _rmse(runs[entrant, name]["error"].to_numpy()), default=None)


def _ratios(runs, peer, name, entrant="estimate"):
    """Return the entrant's RMSE divided by the peer's, on the runs that both have finished."""
    other = _best(runs, peer, name)
    count = min(len(runs[each, name]) for each in (entrant, other))
    shared = {(each, name): runs[each, name][:count] for each in (entrant, other)}
    return _rmse(_resampled(shared, entrant, name)) / _rmse(_resampled(shared, other, name))


def _lengths(runs, entrant, name):
    """Return the mean width of the interval divided by 3.92 × RMSE, so that 1 is ideal."""
    table = runs[entrant, name]
    return (table["upper"] - table["lower"]).mean() / (3.92 * _rmse(_resampled(runs, entrant, name)))


def covered(table):
    return ((table["lower"] <= 0) & (table["upper"] >= 0)).to_numpy()


def _geometric(values):
    means = np.exp(np.log(values).mean(0))
    return f"{means[0]:.2f} ± {means[1:].std():.2f}"


def _coverage(runs, entrant, names):
    holds = np.concatenate([covered(runs[entrant, name]) for name in names])
    return f"{100 * holds.mean():.1f} ± {100 * holds.std() / np.sqrt(len(holds)):.1f}"


def _sets(runs):
    """Return the designs behind each line of a table: single ones, then development, held out and all."""
    names = list(dict.fromkeys(name for _, name in runs))
    sets = {name + " †" * DESIGNS[name].held_out: [name] for name in names}
    sets["**development**"] = [name for name in names if not DESIGNS[name].held_out]
    sets["**held out** †"] = [name for name in names if DESIGNS[name].held_out]
    return {label: chosen for label, chosen in (sets | {"**all**": names}).items() if chosen}


def show(runs):
    entrants = list(dict.fromkeys(entrant for entrant, _ in runs))
    accuracy = []
    intervals = []
    for label, names in _sets(runs).items():
        design = DESIGNS[names[0]]
        row = {"design": label, "rows": design.rows, "tests": design.feature}
        row = row if label.startswith(design.name) else dict.fromkeys(row, "") | {"design": label}
        for peer in ("doubleml", "bart", "bcf"):
            if "estimate" in entrants and _best(runs, peer, names[0]):
                row[f"RMSE ÷ {peer}"] = _geometric([_ratios(runs, peer, name) for name in names])
        accuracy.append(row)
        row = {"design": label}
        for entrant in (each for each in OURS if each in entrants):
            row[f"{entrant}: coverage, %"] = _coverage(runs, entrant, names)
            row[f"{entrant}: length"] = _geometric([_lengths(runs, entrant, name) for name in names])
        intervals.append(row)
    print_table(accuracy)
    print_table(intervals)
    print_table([_overall(runs, entrant, names) for entrant in entrants])


def _overall(runs, entrant, names):
    tables = [runs[entrant, name] for name in names]
    missed = np.concatenate([table["warned"][~covered(table)] for table in tables])
    row = {"entrant": entrant, "runs a design": len(tables[0])}
    for yardstick in ("bart", "estimate"):
        if _best(runs, yardstick, names[0]):
            row[f"RMSE ÷ {yardstick}"] = _geometric(
                [_ratios(runs, yardstick, name, entrant) for name in names]
            )
    return row | {
        "coverage, %": _coverage(runs, entrant, names),
        "on the worst design": f"{100 * min(covered(table).mean() for table in tables):.0f}",
        "warned, %": f"{100 * np.mean([table['warned'].mean() for table in tables]):.0f}",
        "misses with no warning": f"{len(missed) - missed.sum():.0f} of {len(missed)}",
        "seconds": f"{np.mean([table['seconds'].mean() for table in tables]):.1f}",
    }


def draw(runs, path):
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(name for _, name in runs))
    figure = Figure(figsize=(10, 1.3 + 0.3 * len(names)), layout="constrained")
    error, coverage = figure.subplots(1, 2, sharey=True)
    places = -np.arange(len(names))
    for peer, label, colour, offset in (
        ("doubleml", "the better DoubleML", "C1", 0.15),
        ("bart", "BART", "C2", -0.15),
    ):
        ratios = 1 / np.array([_ratios(runs, peer, name) for name in names])
        error.errorbar(ratios[:, 0], places + offset, xerr=ratios[:, 1:].std(1), fmt="s", ms=4, color=colour)
        shares = [100 * covered(runs[_best(runs, peer, name), name]).mean() for name in names]
        coverage.plot(shares, places + offset, "s", ms=4, color=colour, label=label)
    shares = [100 * covered(runs["estimate", name]).mean() for name in names]
    coverage.plot(shares, places, "o", color="C0", label="torchcfd.estimate")
    error.axvline(1, color="C0")
    coverage.axvline(95, color="grey", linewidth=1, zorder=0)
    error.set_xscale("log", base=2)
    error.xaxis.set_major_formatter("{x:g}×")
    error.set_xlabel("RMSE over that of torchcfd.estimate, ± one standard error")
    coverage.set_xlabel("Coverage of the 95% interval, %")
    error.set_yticks(places, [DESIGNS[name].feature + " †" * DESIGNS[name].held_out for name in names])
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=120)
