"""Can weighting recover the result of an experiment from observational controls?

The National Supported Work programme assigned job training at random, so its effect on 1978 earnings is
known. Following LaLonde (1986) and Dehejia and Wahba (1999), this sets the experiment's controls aside and
weights 15,992 respondents of the Current Population Survey toward the 185 trainees.

    python examples/job_training.py
"""

import argparse

import causaldata
import pandas as pd

import torchcfd

COVARIATES = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
OTHER_KERNELS = ["gaussian", "laplacian", "matern", "student"]
COMPARISONS = {"IPW, Hajek": "ipw", "CBPS": "cbps", "entropy balancing": "entropy"}


def unweighted_line(name, data):
    groups = data.re78.astype(float).groupby(data.treat)
    difference = groups.mean().diff()[1]
    error = (groups.sem() ** 2).sum() ** 0.5
    interval = difference - 1.96 * error, difference + 1.96 * error
    return line(name, difference, interval, groups.size()[0])


def weighted_line(name, fit):
    effect = fit.effect("re78", inference="influence")
    worst = fit.balance_table()["ks_after"].max()
    return line(name, effect.estimate, effect.interval, fit.effective_sample_size[0]) + f"{worst:>12.3f}"


def line(name, estimate, interval, controls):
    return f"{name:<20}{estimate:>7,.0f}{interval[0]:>10,.0f} to{interval[1]:>7,.0f}{controls:>14,.0f}"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="1,500 of the survey's controls")
    options = parser.parse_args(arguments)

    experiment = causaldata.nsw_mixtape.load_pandas().data
    survey = causaldata.cps_mixtape.load_pandas().data
    if options.quick:
        survey = survey.sample(1500, random_state=0)
    data = pd.concat([experiment[experiment.treat == 1], survey], ignore_index=True)

    fit = torchcfd.balance(data, "treat", COVARIATES, estimand="att")
    print(fit, fit.balance_table(), sep="\n\n")

    print("\nThe effect of training on the trainees' 1978 earnings, in dollars:\n")
    print(f"{'':<20}{'ATT':>7}{'95% interval':>20}{'control ESS':>14}{'largest KS':>12}")
    print(unweighted_line("the experiment", experiment))
    print(unweighted_line("no weights", data))
    print(weighted_line("CFD, energy", fit), flush=True)
    methods = {f"CFD, {kernel}": {"kernel": kernel} for kernel in OTHER_KERNELS}
    methods |= {name: {"method": method} for name, method in COMPARISONS.items()}
    for name, method in methods.items():
        fit = torchcfd.balance(data, "treat", COVARIATES, estimand="att", **method)
        print(weighted_line(name, fit), flush=True)


if __name__ == "__main__":
    main()
