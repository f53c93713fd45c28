"""Share three jobs among several processes: a large solve, a network's training, and an interval.

    torchrun --standalone --nproc-per-node 2 examples/distributed.py

If there is a GPU for each process, the script uses the GPUs and NCCL. To run on several machines, give
torchrun its usual options.
"""

import argparse
import os

import torch
import torch.distributed as dist

import torchcfd


def say(text):
    if dist.get_rank() == 0:
        print(text, flush=True)


def shard(tensor):
    """Return the rows that belong to this rank."""
    return tensor.tensor_split(dist.get_world_size())[dist.get_rank()]


def one_large_problem(data):
    """Each rank passes its shard of the rows, and gets the weights of those rows."""
    x = shard(data.x)
    z = shard(data.z)
    solution = torchcfd.CFDWeights(solver="matrix_free", distributed=True).solve(x, z)
    loss = torchcfd.CFDLoss(distributed=True)
    before, after = (loss(x, z, weights) for weights in (None, solution.weights))
    passes = solution.iterations
    say(f"{len(data.x):,} rows in {passes} passes: imbalance {before:.2e} before, {after:.2e} after")


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = torch.nn.Sequential(torch.nn.Linear(10, 16), torch.nn.Tanh())
        self.heads = torch.nn.Linear(16, 2)
        self.weigh = torchcfd.CFDWeights(distributed=True)
        self.imbalance = torchcfd.CFDLoss(distributed=True)

    def forward(self, x, z, y):
        embedding = self.encoder(x)
        weights = self.weigh(embedding.detach(), z)  # balanced over all the ranks' rows
        errors = self.heads(embedding).gather(1, z[:, None])[:, 0] - y
        return (weights * errors.square()).mean() + self.imbalance(embedding, z, weights)


def training(data, steps):
    model = torch.nn.parallel.DistributedDataParallel(Network().to(data.x))
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    losses = []
    x = shard(data.x)
    z = shard(data.z)
    y = shard(data.y)
    for _ in range(steps):
        rows = torch.randperm(len(x), device=x.device)[:128]
        losses.append(model(x[rows], z[rows], y[rows]))
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    say(f"Training on the global batch: loss {losses[0]:.2f} at first, {losses[-1]:.2f} after {steps} steps")


def interval(data, draws):
    """Every rank holds the whole sample, and solves its share of the draws."""
    x, z, y, treatment = (each[:2000] for each in (data.x, data.z, data.y, data.treatment))
    say(torchcfd.estimate_effect(x, z, y, treatment=treatment, draws=draws, seed=0, distributed=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    if "RANK" not in os.environ:
        parser.error("start this with torchrun")
    on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
    if on_gpus:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if on_gpus else "gloo")
    torch.manual_seed(dist.get_rank())
    data = torchcfd.simulate(1000 if quick else 20_000, seed=0, device=device)
    one_large_problem(data)
    training(data, 10 if quick else 200)
    interval(data, 40 if quick else 500)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
