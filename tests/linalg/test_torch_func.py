"""`torch.func` transforms against plain autograd and plain loops."""

import pytest
import torch
from torch.autograd import gradcheck
from torch.func import grad, jacrev, vmap

from qtc_torch import admm, linalg


def two_steps(q, beta, relaxation=1.3):
    observed = (torch.arange(q[..., :1].numel(), device=q.device) % 3 > 0).view_as(q[..., :1])
    state = admm.start(q * observed)
    for _ in range(2):
        state = admm.step(state, q, observed, beta=beta, sparsity=0.1, relaxation=relaxation)
    return state.h


FUNCTIONS = {
    "svt": linalg.svt,
    "log_svt": linalg.log_svt,
    "qtsvt": linalg.qtsvt,
    "qtnn": lambda q, weight: weight * linalg.qtnn(q),
    "qtln": linalg.qtln,
    "step": two_steps,
}


@pytest.fixture(params=FUNCTIONS)
def function(request):
    return FUNCTIONS[request.param]


@pytest.fixture(params=[(3, 4), (4, 3)], ids=["wide", "tall"])
def batch(request, randn):
    return randn(3, 2, *request.param, 4), 0.5 + randn(3).abs()


def loss_of(function):
    return lambda q, number: function(q, number).sin().sum()


def by_autograd(function, batch):
    qs, numbers = (part.clone().requires_grad_() for part in batch)
    return torch.autograd.grad(sum(map(loss_of(function), qs, numbers)), (qs, numbers))


def test_vmap_is_a_loop(function, batch, close):
    qs, numbers = batch
    close(vmap(function)(qs, numbers), torch.stack(list(map(function, qs, numbers))))
    close(vmap(function, (0, None))(qs, 0.7), torch.stack([function(q, 0.7) for q in qs]))
    close(
        vmap(function, (None, 0))(qs[0], numbers),
        torch.stack([function(qs[0], number) for number in numbers]),
    )


@pytest.mark.parametrize("argument", [0, 1])
def test_gradients_are_autograds_however_the_transforms_nest(function, batch, argument, close):
    loss, expected = loss_of(function), by_autograd(function, batch)[argument]
    first = [part[0] for part in batch]
    close(grad(loss, argument)(*first), expected[0])
    close(jacrev(loss, argument)(*first), expected[0])
    close(vmap(grad(loss, argument))(*batch), expected)
    close(grad(lambda *both: vmap(loss)(*both).sum(), argument)(*batch), expected)
    leaves = [part.clone().requires_grad_() for part in batch]
    close(torch.autograd.grad(vmap(loss)(*leaves).sum(), leaves[argument])[0], expected)


def test_a_second_derivative_is_refused_and_never_wrong(function, batch):
    slope = grad(loss_of(function))
    with pytest.raises(RuntimeError, match="no second derivative"):
        grad(lambda q: slope(q, 0.7).square().sum())(batch[0][0])


def test_relaxation_can_be_learnt(randn):
    q = randn(2, 2, 3, 4)
    assert gradcheck(lambda r: two_steps(q, 1.5, r), q.new_tensor(1.0).requires_grad_())
    assert grad(lambda r: two_steps(q, 1.5, r).square().sum())(q.new_tensor(1.0)) != 0
