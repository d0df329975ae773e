"""Densities and transforms, against SciPy and their own draws."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import biject_to

from pyrodyn.distributions import StateGaussian, conjugate
from pyrodyn.distributions.expected import carry
from pyrodyn.distributions.matrices import ScaledLKJ, ShrunkCholesky
from pyrodyn.distributions.supports import FramedVector, PositiveDefinite, SparseSimplex


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


RATE = tensor([[2.0, 0.5], [0.5, 1.0]])
FAMILIES = [
    (conjugate.Dirichlet(tensor([2.0, 3, 5])), stats.dirichlet([2, 3, 5])),
    (conjugate.Gamma(tensor(3.0), tensor(2.0)), stats.gamma(3, scale=0.5)),
    (conjugate.InverseGamma(tensor(6.0), tensor(2.0)), stats.invgamma(6, scale=2)),
    (conjugate.Wishart(5.0, RATE), stats.wishart(5, RATE.inverse())),
    (conjugate.Normal(tensor([1.0, -2]), RATE), stats.multivariate_normal([1, -2], RATE.inverse())),
]
LOWER = tuple(torch.tril_indices(2, 2))
ALLOWED = torch.tensor([[True, True, False], [False, True, True]])


@pytest.mark.parametrize(("ours", "theirs"), FAMILIES)
def test_conjugate_families_agree_with_scipy(ours, theirs):
    torch.manual_seed(0)
    draws = ours.sample((40_000,))
    assert ours.log_prob(draws[0]) == pytest.approx(theirs.logpdf(draws[0].numpy()))
    np.testing.assert_allclose(draws.mean(0), ours.mean, atol=0.05)
    statistics = {k: v.clone().requires_grad_() for k, v in ours.expectations().items()}
    expected = ours.log_prob(carry(ours.centre().clone(), statistics))
    assert -expected.item() == pytest.approx(-ours.log_prob(draws).mean().item(), abs=0.03)
    again = ours.from_gradient(
        dict(zip(statistics, torch.autograd.grad(expected, statistics.values())))
    )
    for found, wanted in zip(again.parameters(), ours.parameters()):
        torch.testing.assert_close(found, wanted)


def test_student_t_agrees_with_scipy():
    torch.manual_seed(0)
    states = StateGaussian(tensor([[1.0, 2.0]]), RATE[None], tensor(5.0))
    theirs, draws = stats.multivariate_t([1, 2], RATE.inverse(), df=5), states.sample((20_000,))
    np.testing.assert_allclose(states.log_prob(draws)[:, 0], theirs.logpdf(draws[:, 0]))
    assert stats.kstest(states.mahalanobis(draws[:, 0])[:, 0] / 2, stats.f(2, 5).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("support", "size", "free"),
    [
        (PositiveDefinite(torch.linalg.cholesky(RATE)), 3, lambda y: y[LOWER]),
        (FramedVector(RATE.triu()), 2, lambda y: y),
        (SparseSimplex(ALLOWED), 2, lambda y: y[[0, 1], [1, 2]]),
    ],
)
def test_transforms_invert_and_have_the_right_jacobian(support, size, free):
    transform, x = biject_to(support), torch.linspace(-0.5, 0.7, size, dtype=torch.float64)
    assert support.check(transform(x))
    torch.testing.assert_close(transform.inv(transform(x)), x)
    jacobian = torch.autograd.functional.jacobian(lambda u: free(transform(u)), x)
    torch.testing.assert_close(
        transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1]
    )


@pytest.mark.parametrize("family", [ScaledLKJ, ShrunkCholesky])
def test_matrix_priors_are_normalised_densities_of_their_own_draws(family):
    """E[q / p] = 1 over draws from p, for any narrower density q."""
    torch.manual_seed(0)
    prior = family(tensor([1.0, 2.0, 0.5]), 1.5 if family is ScaledLKJ else 0.3, 0.4)
    narrow = conjugate.Wishart(20.0, 20 * tensor([1.0, 0.25, 4.0]).diag())
    draws = prior.sample((200_000,))
    assert (narrow.log_prob(draws) - prior.log_prob(draws)).exp().mean() == pytest.approx(
        1, abs=0.05
    )
