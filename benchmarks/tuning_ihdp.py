"""IHDP: the error of the ATE with tuning and augmentation, and the √PEHE of the example's network.

    python -m benchmarks.tuning_ihdp [--replications 100] [--networks 100]

Reads ihdp_x.csv and ihdp_outcomes.csv from the folder TORCHCFD_DATA. The weights use all 747 rows, and
default settings but for the kernel of "tuned-matern", which predicts the observed outcomes a little better.
The network has the settings of examples/counterfactual_regression.py, and is scored on the usual test rows.
Finished replications are kept, so a second call resumes.
"""

import torch

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, required_data
from benchmarks.common.tuning import command_line, example

OPTIONS = {
    "ipw": {"method": "ipw"},
    "fixed": {},
    "tuned": {"tune_on": "y"},
    "tuned-matern": {"tune_on": "y", "tune_kernels": "matern"},
}


def weight_table(covariates, replications, methods, count):
    def measure(method, run):
        rows = replications[run]
        data, truth = covariates.join(rows[["t", "y"]]), (rows.mu1 - rows.mu0).mean()
        fit = torchcfd.balance(data, "t", list(covariates), seed=run, **OPTIONS[method])
        models = {"weights alone": None, "augmented": "kernel"}
        return {
            name: fit.effect("y", None, outcome_model=each).estimate - truth for name, each in models.items()
        }

    records = Records(RESULTS / "tuning_ihdp.jsonl")
    for method in methods:
        errors = records.runs((method,), count, measure).abs()
        yield {"mean absolute error": method} | {name: mean_and_error(errors[name], 3) for name in errors}


def network_table(covariates, replications, count):
    network = example("counterfactual_regression")

    def measure(run):
        rows = replications[run].loc[covariates.index]
        x, test = torch.tensor(covariates.to_numpy("float32")), torch.tensor(rows.test.to_numpy(bool))
        z, y = torch.tensor(rows.t.to_numpy()), torch.tensor(rows.y.to_numpy("float32"))
        effects = torch.tensor((rows.mu1 - rows.mu0).to_numpy())
        record = {}
        for name, options in network.VARIANTS.items():
            predict = network.train(x[~test], z[~test], y[~test], seed=run, **options)
            record[name] = float((predict(x[test]) - effects[test]).square().mean().sqrt())
        return record

    errors = Records(RESULTS / "tuning_ihdp_network.jsonl").runs((), count, measure)
    for name in errors:
        yield {
            "network": name,
            "√PEHE out of sample": mean_and_error(errors[name], 3),
            "median": f"{errors[name].median():.3f}",
            "less the first row, paired": mean_and_error(errors[name] - errors.iloc[:, 0], 3),
            "beats the first row in": f"{(errors[name] < errors.iloc[:, 0]).sum()} of {count}",
        }


def main():
    parser = command_line(__doc__, OPTIONS)
    parser.add_argument("--replications", type=int, default=100, help="for the ATE")
    parser.add_argument("--networks", type=int, default=100, help="replications for the network")
    arguments = parser.parse_args()
    covariates = required_data("ihdp_x.csv").set_index("unit")
    replications = [rows for _, rows in required_data("ihdp_outcomes.csv").set_index("unit").groupby("rep")]
    if arguments.replications and arguments.methods:
        print_table(list(weight_table(covariates, replications, arguments.methods, arguments.replications)))
    if arguments.networks:
        print_table(list(network_table(covariates, replications, arguments.networks)))


if __name__ == "__main__":
    main()
