"""An example PyTorch model. It needs only `fit` and `predict`, since bpbench stores its weights."""

import copy
import time
from itertools import islice, pairwise

import numpy as np
import torch
from torch import nn

BATCH = 64
STEPS = {"quick": 780, "standard": 31_250, "paper": 31_250}
"""Training steps for each budget: about 50,000 examples for quick, and otherwise 2 million."""
CHECKS = 10


class TorchCnn(nn.Module):
    def __init__(self, spec, filters):
        super().__init__()
        widths = [len(spec.signals), filters, 2 * filters, 4 * filters]
        layers = []
        for before, after in pairwise(widths):
            layers += [nn.Conv1d(before, after, 7, stride=3), nn.BatchNorm1d(after), nn.ReLU()]
        head = [nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(widths[-1], 3)]
        self.layers = nn.Sequential(*layers, *head)
        # Buffers are part of the `state_dict`, so the labels' mean and SD are stored too.
        self.register_buffer("mean", torch.zeros(3))
        self.register_buffer("sd", torch.ones(3))

    def forward(self, inputs):
        # bpbench gives (batch, time, signals), and PyTorch expects (batch, signals, time).
        return self.layers(torch.from_numpy(inputs.x).transpose(1, 2)) * self.sd + self.mean

    def fit(self, train, validation, settings):
        deadline = time.monotonic() + 60 * (settings.max_minutes or np.inf)
        torch.set_num_threads(settings.threads)
        torch.manual_seed(settings.seed)
        for layer in self.layers:
            if hasattr(layer, "reset_parameters"):
                layer.reset_parameters()
        self.mean, self.sd = map(torch.from_numpy, train.label_moments())
        optimiser, best = torch.optim.Adam(self.parameters()), None
        batches = train.shuffled(BATCH, settings.seed)
        for _ in range(CHECKS):
            self.train()
            for batch in islice(batches, STEPS[settings.budget] // CHECKS):
                optimiser.zero_grad()
                nn.functional.l1_loss(self(batch.inputs), torch.from_numpy(batch.y)).backward()
                optimiser.step()
            held_out = validation.sweep(1024, limit=4096)
            error = sum(np.abs(self.predict(each.inputs) - each.y).sum() for each in held_out)
            if best is None or error <= best[0]:
                best = error, copy.deepcopy(self.state_dict())
            if time.monotonic() > deadline:
                break
        self.load_state_dict(best[1])

    @torch.no_grad()
    def predict(self, inputs):
        self.eval()
        return self(inputs).numpy()
