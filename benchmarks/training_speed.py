"""A whole in-process run, against plain Opacus loops that take the same steps.

fedcp's time includes checking the tables, assigning the rows, and calibrating. The first loop is
Opacus as its tutorial uses it. The second drops the DataLoader, and indexes tensors directly.
"""

import warnings

import numpy as np
import torch
from opacus import GradSampleModule, PrivacyEngine
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fedcp.simulations.training import train
from harness import Targets, best_time

SITES, ROWS, FEATURES, CLASSES = 5, 4000, 16, 26


def make_sites():
    rng = np.random.default_rng(0)
    labels = rng.integers(CLASSES, size=(SITES, ROWS))
    inputs = rng.normal(size=(CLASSES, FEATURES))[labels] + rng.normal(size=(SITES, ROWS, FEATURES))
    return inputs, labels


def network(hidden):
    if not hidden:
        return nn.Linear(FEATURES, CLASSES)
    return nn.Sequential(nn.Linear(FEATURES, *hidden), nn.Tanh(), nn.Linear(*hidden, CLASSES))


def step(model, optimizer, inputs, labels):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(inputs), labels).backward()
    optimizer.step()


def with_loader(inputs, labels, done):
    model, steps = network(done["hidden"]), done["training_rounds"] * done["training_steps"]
    model, optimizer, loader = PrivacyEngine().make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), lr=1),
        data_loader=DataLoader(
            TensorDataset(inputs, labels), batch_size=round(done["sample_rate"] * len(labels))
        ),
        noise_multiplier=done["noise_multiplier"],
        max_grad_norm=done["clip"],
    )
    for _ in range(steps // len(loader)):
        for batch in loader:
            step(model, optimizer, *batch)


def with_tensors(inputs, labels, done):
    model = GradSampleModule(network(done["hidden"]))
    optimizer = DPOptimizer(
        torch.optim.SGD(model.parameters(), lr=1),
        noise_multiplier=done["noise_multiplier"],
        max_grad_norm=done["clip"],
        expected_batch_size=round(done["sample_rate"] * len(labels)),
    )
    for _ in range(done["training_rounds"] * done["training_steps"]):
        batch = torch.rand(len(labels)) < done["sample_rate"]
        step(model, optimizer, inputs[batch], labels[batch])


def compare(model, targets):
    inputs, labels = make_sites()
    tables = {
        f"site {k}": {"label": labels[k], **{f"x{j}": inputs[k, :, j] for j in range(FEATURES)}}
        for k in range(SITES)
    }

    def ours():  # with no seed, so the noise is the real thing
        return train(tables, epsilon=3, model=model, training_steps=2)  # local DP-SGD

    done = ours().report["training"]
    kept = round(done["training_share"] * ROWS)
    tensors = torch.tensor(inputs[:, :kept], dtype=torch.float32), torch.tensor(labels[:, :kept])

    def plain(loop):
        return lambda: [loop(*site, done) for site in zip(*tensors, strict=True)]

    works = ours, plain(with_loader), plain(with_tensors)
    times = [[best_time(work, 1, cpu=True) for work in works] for _ in range(5)]  # taking turns
    seconds, loader, bare = np.min(times, axis=0)
    print(f"{model}: fedcp {seconds:.2f} s, Opacus {loader:.2f} s, with no DataLoader {bare:.2f} s")
    targets.at_most(f"{model}, against Opacus with its DataLoader", seconds / loader, 1.3)
    targets.at_most(f"{model}, against Opacus with no DataLoader", seconds / bare, 1.3)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Secure RNG|Full backward hook")
    torch.set_num_threads(1)
    targets = Targets()
    for model in ("logistic", "mlp"):
        compare(model, targets)
    targets.finish()
