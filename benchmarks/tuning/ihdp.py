"""The error of the ATE on IHDP, with and without tuning and augmentation.

    python -m benchmarks.tuning ihdp [--replications 100]

Reads ihdp_x.csv and ihdp_outcomes.csv from the folder TORCHCFD_DATA. The weights use all 747 rows. Every
setting is the default, except that "tuned-matern" uses a Matérn kernel, which predicts the observed outcomes
a little better. Finished replications are kept, so a second call resumes.
"""

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, required_data

OPTIONS = {
    "ipw": {"method": "ipw"},
    "fixed": {},
    "tuned": {"tune_on": "y"},
    "tuned-matern": {"tune_on": "y", "tune_kernels": "matern"},
}


def weight_table(covariates, replications, methods, count):
    def measure(method, run):
        rows = replications[run]
        data = covariates.join(rows[["t", "y"]])
        truth = (rows.mu1 - rows.mu0).mean()
        fit = torchcfd.balance(data, "t", list(covariates), seed=run, **OPTIONS[method])
        models = {"weights alone": None, "augmented": "kernel"}
        return {
            name: fit.effect("y", None, outcome_model=each).estimate - truth for name, each in models.items()
        }

    records = Records(RESULTS / "tuning_ihdp.jsonl")
    for method in methods:
        errors = records.runs((method,), count, measure).abs()
        yield {"mean absolute error": method} | {name: mean_and_error(errors[name], 3) for name in errors}


def add_arguments(parser):
    parser.add_argument("--methods", nargs="*", choices=list(OPTIONS), default=list(OPTIONS))
    parser.add_argument("--replications", type=int, default=100)


def main(options):
    covariates = required_data("ihdp_x.csv").set_index("unit")
    replications = [rows for _, rows in required_data("ihdp_outcomes.csv").set_index("unit").groupby("rep")]
    print_table(list(weight_table(covariates, replications, options.methods, options.replications)))
