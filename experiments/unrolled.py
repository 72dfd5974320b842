"""Learn the thresholds of a solver unrolled four times: ``python -m experiments.unrolled``."""

import torch
from torch import Tensor
from torch.nn.functional import mse_loss, pad

from qtc_torch import admm

from . import clips


class Unrolled(torch.nn.Module):
    """Each iteration has its own β and λ, kept positive by learning their logarithms."""

    def __init__(self, iterations: int = 4) -> None:
        super().__init__()
        self.logarithms = torch.nn.Parameter(torch.tensor([0.5, 0.05]).log().repeat(iterations, 1))

    def forward(self, data: Tensor, observed: Tensor) -> Tensor:
        state = admm.start(data)
        for beta, sparsity in self.logarithms.exp():
            state = admm.step(state, data, observed, beta=beta, sparsity=sparsity)
        return state.h


def train(steps: int = 30) -> list[float]:
    """The loss at each step, on a new random mask every time."""
    video = clips.load("carphone", clips.sample_path("carphone"), frames=6).video
    truth = pad(torch.from_numpy(video[:, 40:72, 70:102]) / 255, (1, 0))
    model, generator, losses = Unrolled(), torch.Generator().manual_seed(0), []
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        observed = torch.rand(*truth.shape[:3], 1, generator=generator) < 0.4
        loss = mse_loss(model(truth * observed, observed), truth)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return losses


if __name__ == "__main__":
    for step, loss in enumerate(train()):
        print(f"step {step:2d}  loss {loss:.5f}")
