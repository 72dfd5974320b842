import torch
from torch.autograd import gradcheck

from qtc_torch import admm, linalg


def test_a_step_equals_the_papers_equations_with_the_unit_quaternion_kept(randn, close):
    data, t, h, s, y, z, g = randn(7, 3, 4, 5, 4)
    observed, beta, sparsity = randn(3, 4, 5, 1) > 0, 0.7, 0.4

    def with_unit(spectrum):
        return linalg.hamilton(data.new_tensor([0, 1, 1, 1]) / 3**0.5, spectrum)

    target = (h - y / beta + linalg.inverse_qtdct(with_unit(s + z / beta))) / 2
    new_t = linalg.qtlsvt(target, 1 / (2 * beta), 1.0, "qdct", route="svd")
    shifted = linalg.qtdct(new_t) - with_unit(z) / beta
    new_s = shifted * (1 - sparsity / beta / linalg.modulus(shifted)).clamp(min=0)[..., None]
    new_h = torch.where(observed, data, new_t + (y + g) / beta)

    state = admm.State(t, h, s, y, z)
    found = admm.step(state, data, observed, beta=beta, sparsity=sparsity, truncation=g)
    close(found.t, new_t)
    close(found.h, new_h)
    close(with_unit(found.s), new_s)
    close(found.y, y + beta * (new_t - new_h))
    close(with_unit(found.z), with_unit(z) + beta * (new_s - linalg.qtdct(new_t)))


def test_the_convex_model_reaches_its_minimum(randn):
    data, observed = randn(3, 4, 5, 4), randn(3, 4, 5, 1) > 0
    state = admm.start(data * observed)
    for _ in range(400):
        state = admm.step(state, data, observed, beta=1.0, sparsity=0.2, penalty=linalg.Nuclear())
    rivals = torch.cat([state.h[None], state.h + 0.01 * randn(100, 3, 4, 5, 4) * ~observed])
    sparse = linalg.modulus(linalg.qtdct(rivals, order=3)).sum((1, 2, 3))
    assert (linalg.qtnn(rivals, order=3) + 0.2 * sparse).argmin() == 0


def test_unrolled_steps_are_differentiable_in_a_users_penalty_and_transform(randn):
    observed = randn(2, 2, 3, 1) > 0

    def unrolled(data, beta, sparsity, weight, angle):
        class Quadratic:
            def value(self, s):
                return weight * s**2 / 2

            def prox(self, s, tau):
                return s / (1 + tau * weight)

        rotation = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()]).view(2, 2)
        state = admm.start(data * observed)
        for _ in range(2):
            state = admm.step(
                state,
                data,
                observed,
                beta=beta,
                sparsity=sparsity,
                penalty=Quadratic(),
                transform=rotation,
            )
        return state.h

    data = randn(2, 2, 3, 4)
    scalars = (data.new_tensor(value).requires_grad_() for value in (1.5, 0.3, 0.8, 0.4))
    assert gradcheck(unrolled, (data.requires_grad_(), *scalars))
