"""A plain PyTorch training loop, written from the paper's description.

Data are in raw units, sets are padded to the largest size, every activation gets its own dropout
draw, and the ICNN's weights are clamped after each step.
"""

import time
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.examples import Examples

_OPTIMIZERS = {
    "adam": torch.optim.Adam,
    "adagrad": torch.optim.Adagrad,
    "rmsprop": torch.optim.RMSprop,
}


class PaddedNetwork(nn.Module):
    """The DeepSets encoder and an ICNN with one hidden layer."""

    def __init__(self, decisions: int, scenarios: int, config: Config) -> None:
        super().__init__()

        def block(inputs: int, outputs: int) -> nn.Module:
            return nn.Sequential(nn.Linear(inputs, outputs), nn.ReLU(), nn.Dropout(config.dropout))

        self.psi1 = nn.Sequential(
            block(scenarios, config.embed1), block(config.embed1, config.embed2)
        )
        self.psi2 = block(config.embed2, config.embed3)
        self.hidden = block(decisions + config.embed3, config.hidden)
        self.output = nn.Linear(config.hidden, 1, bias=False)
        self.skip = nn.Linear(decisions + config.embed3, 1)

    def forward(self, x: torch.Tensor, padded: torch.Tensor) -> torch.Tensor:
        inputs = torch.cat([x, self.psi2(self.psi1(padded).mean(dim=1))], dim=1)
        return (self.output(self.hidden(inputs)) + self.skip(inputs))[:, 0]


def _trainer(
    examples: Examples, config: Config, device: str
) -> tuple[Callable[[torch.Tensor], None], int]:
    """A fresh network's update on a batch of indices, and the number of training samples."""
    torch.manual_seed(0)
    torch.set_flush_denormal(True)  # XLA does so too; otherwise tiny weights would slow this loop.
    sizes = np.diff(examples.offsets)
    sets = np.zeros((len(examples), sizes.max(), examples.scenarios.shape[1]), np.float32)
    sets[np.arange(sizes.max()) < sizes[:, None]] = examples.scenarios
    arrays = (examples.decisions, sets, examples.labels)
    x, padded, labels = (
        torch.tensor(a[~examples.validation], dtype=torch.float32, device=device) for a in arrays
    )
    network = PaddedNetwork(x.shape[1], padded.shape[2], config).to(device)
    optimizer = _OPTIMIZERS[config.optimizer](network.parameters(), lr=config.learning_rate)

    def step(batch: torch.Tensor) -> None:
        loss = nn.functional.mse_loss(network(x[batch], padded[batch]), labels[batch])
        for weight in network.parameters():
            loss = loss + config.l1 * weight.abs().sum() + config.l2 * weight.square().sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        with torch.no_grad():
            network.output.weight.clamp_(min=0)

    return step, len(x)


def epoch_seconds(
    examples: Examples, config: Config, epochs: int, share: float = 1.0, device: str = "cpu"
) -> float:
    """The fastest of `epochs` training epochs, each timed on `share` of its batches and scaled."""

    def now() -> float:
        if device == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter()

    step, count = _trainer(examples, config, device)
    step(torch.arange(min(config.batch_size, count), device=device))
    times = []
    for _ in range(epochs):
        batches = torch.randperm(count, device=device).split(config.batch_size)
        timed = batches[: max(1, round(share * len(batches)))]
        started = now()
        for batch in timed:
            step(batch)
        times.append((now() - started) * count / sum(map(len, timed)))
    return min(times)
