import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device that the numerics run on")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def randn(device):
    generator = torch.Generator().manual_seed(0)

    def draw(*shape, dtype=torch.float64):
        return torch.randn(*shape, dtype=torch.float64, generator=generator).to(device, dtype)

    return draw


@pytest.fixture
def close():
    def check(actual, expected, slack=1.0):
        expected = torch.as_tensor(expected).to(actual)
        tolerance = slack * (1e-10 if actual.real.dtype == torch.float64 else 3e-5)
        atol = tolerance * max(1.0, expected.abs().max().item())
        torch.testing.assert_close(actual, expected, rtol=0, atol=atol)

    return check


@pytest.fixture(scope="session")
def scene():
    """A textured uint8 clip that pans ``pan`` pixels a frame."""

    def make(frames=6, height=24, width=32, pan=0, seed=0, blur=2.0):
        noise = np.random.default_rng(seed).normal(size=(height, width + pan * frames, 4))
        layers = gaussian_filter(noise, (blur, blur, 0))
        still = layers[..., :1] + 0.3 * layers[..., 1:]
        still = np.clip(128 + 35 * still / still.std(), 0, 255).round().astype(np.uint8)
        return np.stack([still[:, t * pan : t * pan + width] for t in range(frames)])

    return make
