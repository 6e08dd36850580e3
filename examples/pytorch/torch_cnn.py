"""A PyTorch model on the board. bpbench gives it examples, and it does its own training."""

import copy
import time
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from bpbench.models.protocol import FitReport

BATCH = 64
STEPS = {"quick": 782, "standard": 31_250, "paper": 31_250}
"""The budgets' 50,000 and 2 million examples."""
CHECKS = 10


def tensor(inputs):
    """bpbench has signals last, and PyTorch has them before time."""
    return torch.from_numpy(inputs.x).transpose(1, 2)


class TorchCnn:
    def __init__(self, spec, filters):
        widths = [len(spec.signals), filters, 2 * filters, 4 * filters]
        layers = []
        for before, after in pairwise(widths):
            layers += [nn.Conv1d(before, after, 7, stride=3), nn.BatchNorm1d(after), nn.ReLU()]
        head = [nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(widths[-1], 3)]
        self.net = nn.Sequential(*layers, *head)
        self.net.register_buffer("mean", torch.zeros(3))
        self.net.register_buffer("sd", torch.ones(3))

    def parameters(self):
        return sum(weights.numel() for weights in self.net.parameters())

    def mmhg(self, inputs):
        return self.net(tensor(inputs)) * self.net.sd + self.net.mean

    def fit(self, train, validation, settings):
        started, steps = time.monotonic(), STEPS[settings.budget]
        torch.set_num_threads(settings.threads)
        torch.manual_seed(settings.seed)
        for layer in self.net:
            if hasattr(layer, "reset_parameters"):
                layer.reset_parameters()
        self.net.mean, self.net.sd = map(torch.from_numpy, train.label_moments())
        optimiser, best = torch.optim.Adam(self.net.parameters()), None
        for step, batch in enumerate(train.shuffled(BATCH, settings.seed), start=1):
            self.net.train()
            optimiser.zero_grad()
            nn.functional.l1_loss(self.mmhg(batch.inputs), torch.from_numpy(batch.y)).backward()
            optimiser.step()
            late = time.monotonic() - started > 60 * (settings.max_minutes or np.inf)
            if late or step == steps or step % (steps // CHECKS) == 0:
                held_out = validation.sweep(1024, limit=4096)
                error = sum(np.abs(self.predict(each.inputs) - each.y).sum() for each in held_out)
                if best is None or error <= best[0]:
                    best = error, copy.deepcopy(self.net.state_dict())
            if late or step == steps:
                break
        self.net.load_state_dict(best[1])
        return FitReport(time.monotonic() - started, step * BATCH, step < steps, backend="torch")

    @torch.no_grad()
    def predict(self, inputs):
        self.net.eval()
        return self.mmhg(inputs).numpy()

    def finetuned(self, calibration, seed):
        """None: under `--calibration finetune` it gets the offset."""

    def save(self, folder):
        np.savez(folder / "weights.npz", **{k: v.numpy() for k, v in self.net.state_dict().items()})

    def load(self, folder):
        with np.load(folder / "weights.npz") as file:
            self.net.load_state_dict({name: torch.from_numpy(file[name]) for name in file})
