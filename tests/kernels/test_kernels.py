"""Each fast path against a plain answer."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyrodyn.distributions import StateGaussian
from pyrodyn.distributions.emissions.modes import kernel_log_density
from pyrodyn.kernels import chain, mixed, threads
from pyrodyn.nn.lstm import LSTM
from tests.support.helpers import every_path

seeds = st.integers(0, 2**31)


def matrices(rng, count, size, condition):
    rotations = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    return rotations * np.geomspace(1, 1 / condition, size) @ rotations.transpose(0, 2, 1)


def assert_close(found, wanted, tolerance):
    assert (found - wanted).abs().max() <= tolerance * max(wanted.abs().max(), 1e-3)


def one_segment(likelihood, log_initial, log_transition):
    length, n = likelihood.shape
    layout = (np.zeros(length, int), np.arange(n), np.array([0, length]))
    return chain.Lattice(likelihood, log_initial, log_transition[None], *layout)


def check_mixed(seed, size, n_modes, length, condition, student):
    rng = np.random.default_rng(seed)
    covariances = torch.tensor(matrices(rng, n_modes, size, condition), requires_grad=True)
    alpha = torch.tensor(rng.dirichlet(np.full(n_modes, 0.3), length), requires_grad=True)
    mixture = torch.einsum("tj,jab->tab", alpha, (covariances + covariances.mT) / 2)
    factor = torch.linalg.cholesky(mixture)
    residual = (factor.detach() @ torch.tensor(rng.normal(size=(length, size, 1))))[
        ..., 0
    ].requires_grad_()
    df = torch.tensor(4.0, dtype=torch.float64, requires_grad=True) if student else None
    if student:
        from pyro.distributions import MultivariateStudentT

        plain = MultivariateStudentT(df, torch.zeros_like(residual), factor).log_prob(residual)
    else:
        plain = torch.distributions.MultivariateNormal(
            0 * residual.detach(), scale_tril=factor
        ).log_prob(residual)
    each, total = kernel_log_density(residual, alpha, covariances, df, True)
    tolerance = 2e-4 if condition <= 100 else 2e-2  # float32 loses digits with the conditioning
    assert_close(each, plain, tolerance / 10)
    inputs = [residual, alpha, covariances] + [df] * student
    for found, wanted in zip(
        torch.autograd.grad(total, inputs), torch.autograd.grad(plain.sum(), inputs)
    ):
        assert_close(found, wanted, tolerance)


@settings(max_examples=60)
@given(seeds, st.integers(1, 3), st.integers(1, 6), st.sampled_from([1, 30, 2000]), st.booleans())
def test_the_chain_equals_enumeration(seed, n, length, contrast, zeros):
    rng = np.random.default_rng(seed)
    likelihood, initial = contrast * rng.normal(size=(length, n)), rng.dirichlet(np.ones(n))
    transition = rng.dirichlet(np.ones(n), n) * (np.triu(np.ones((n, n))) if zeros else 1)
    logs = [np.where(p > 0, np.log(p + 1e-320), -1e30) for p in (initial[None], transition)]
    lattice = one_segment(likelihood, *logs)
    found = chain.forward_backward(lattice, True, 1)
    total, marginals, best, pairs = every_path(likelihood, initial, transition)
    assert found.pointwise.sum() == pytest.approx(total, abs=1e-9)
    np.testing.assert_allclose(found.marginals, marginals, atol=1e-9)
    np.testing.assert_allclose(found.first[0], marginals[0], atol=1e-9)
    np.testing.assert_allclose(found.transitions[0], pairs, atol=1e-9)
    np.testing.assert_array_equal(chain.viterbi(lattice), best)
    paths, _ = chain.sample_paths(lattice, rng.random((4000, length)), 1)
    np.testing.assert_allclose(np.eye(n)[paths].mean(0), marginals, atol=0.04)


@pytest.mark.parametrize("rarest", [0.1, 1e-40])  # the scaled recursion, and the logarithmic one
def test_the_chain_is_exact_at_a_million_samples(rarest):
    """Samples that pin the state cut the chain into short parts, which can be enumerated."""
    rng, repeats = np.random.default_rng(0), 200_000
    block = rng.normal(size=(5, 3)) - 100
    block[0, 1:] = -1e4
    transition = np.array([[0.7, 0.2, 0.1], [0.3, 0.7 - rarest, rarest], [0.2, 0.2, 0.6]])
    closed = np.vstack([block, [0, -1e4, -1e4]])
    total, marginals, best, _ = every_path(closed, np.array([1.0, 0, 0]), transition)
    likelihood = np.vstack([np.tile(block, (repeats, 1)), closed[-1]])
    lattice = one_segment(likelihood, np.zeros((1, 3)), np.log(transition))
    found = chain.forward_backward(lattice, True, 2)
    assert found.pointwise.sum() == pytest.approx(repeats * total, rel=1e-12)
    np.testing.assert_allclose(
        found.marginals[:-1], np.tile(marginals[:-1], (repeats, 1)), atol=1e-8
    )
    np.testing.assert_array_equal(chain.viterbi(lattice)[:-1], np.tile(best[:-1], repeats))


@settings(max_examples=40)
@given(
    seeds,
    st.integers(1, 37),
    st.integers(1, 300),
    st.sampled_from([1e-13, 1, 1e9]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_state_densities_and_gradients_equal_torch(seed, size, length, scale, dtype):
    rng = np.random.default_rng(seed)
    x = torch.tensor(rng.normal(size=(length, size)) * scale, dtype=dtype)
    mean = torch.tensor(rng.normal(size=(3, size)) * scale, requires_grad=True)
    precision = torch.tensor(matrices(rng, 3, size, 1e4) / scale**2, requires_grad=True)
    weights = torch.tensor(rng.normal(size=(length, 3)) * (rng.random((length, 3)) < 0.7))
    symmetric = (precision + precision.mT) / 2
    plain = torch.distributions.MultivariateNormal(mean, precision_matrix=symmetric).log_prob(
        x.double()[:, None]
    )
    fast = StateGaussian(mean, symmetric).log_prob(x[:, None])
    assert_close(fast, plain, 1e-5)
    slopes = [
        torch.autograd.grad((v * weights).sum(), [mean, precision], retain_graph=True)
        for v in (fast, plain)
    ]
    for found, wanted, unit in zip(*slopes, (scale, scale**-2)):
        assert_close(found * unit, wanted * unit, 1e-4)


@settings(max_examples=80)
@given(
    seeds,
    st.integers(1, 45),
    st.integers(1, 19),
    st.integers(1, 40),
    st.sampled_from([1, 100, 1e4, 1e9]),
    st.booleans(),
)
def test_the_dynemo_kernel_equals_float64_autograd(seed, size, n_modes, length, condition, student):
    check_mixed(seed, size, n_modes, length, condition, student)


@settings(max_examples=20)
@given(seeds, st.integers(1, 9), st.integers(4, 30), st.booleans(), st.sampled_from([1, 30]))
def test_the_lstm_equals_torchs(seed, count, length, bidirectional, scale):
    torch.manual_seed(seed)
    fast, x = LSTM(5, 32, bidirectional), (scale * torch.randn(count, length, 5)).requires_grad_()
    weights, results = torch.randn(count, length, 32 * (1 + bidirectional)), []
    for output, state in (fast(x), torch.nn.LSTM.forward(fast, x)):
        slopes = torch.autograd.grad((output * weights).sum(), [x, *fast.parameters()])
        results.append([output, *state, *slopes])
    for found, wanted in zip(*results, strict=True):
        assert_close(found, wanted, 1e-4)


def test_a_covariance_that_fails_in_float32_is_retried():
    covariances = matrices(np.random.default_rng(0), 2, 6, 1e10)
    alpha = np.repeat([[0.5, 0.5], [1.0, 0.0]], 32, axis=0)
    covariances[1] = np.eye(6)
    found = mixed.evaluate(np.zeros((64, 6)), alpha, covariances, np.inf, True, 1)
    assert found.failed.tolist() == [False] * 32 + [True] * 32
    tensors = map(torch.tensor, (np.zeros((64, 6)), alpha, covariances))
    wanted = -(np.linalg.slogdet(covariances[0])[1] + 6 * np.log(2 * np.pi)) / 2
    assert kernel_log_density(*tensors, None, False)[0][-1] == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("features", ["", "+avx512f"])
def test_both_vector_widths_on_a_generic_processor(features, tmp_path):
    """The width follows numba's features; the code is then compiled for a processor with none."""
    script = (
        "import numba; numba.njit(lambda: 0)()\n"  # fixes the instruction set
        f"numba.config.CPU_FEATURES = {features + ','!r}\n"
        "from pyrodyn.kernels import simd; numba.config.CPU_FEATURES = ''\n"
        f"assert simd.LANES == {16 if features else 8}\n"
        "import tests.kernels.test_kernels as t; t.check_mixed(0, 13, 18, 37, 100, True)\n"
        "t.test_state_densities_and_gradients_equal_torch.hypothesis.inner_test(0, 13, "
        "200, 1, t.torch.float32)"
    )
    environment = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | environment, check=True)


@pytest.mark.parametrize("on_torchs_threads", [True, False])
def test_tasks_run_at_once_in_order_and_their_errors_arrive(on_torchs_threads, monkeypatch):
    if not on_torchs_threads:
        monkeypatch.setattr(threads, "_team", lambda: None)
    both = threading.Barrier(2, timeout=20)
    blocks = [(i,) for i in range(6)]
    assert threads.run(lambda i: (both.wait(), i * i)[1], blocks, 2) == [0, 1, 4, 9, 16, 25]
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda i: 1 / (i - 3), blocks, 2)


@settings(max_examples=10)
@given(seeds, st.integers(1, 700))
def test_the_lstms_single_step_equals_torchs(seed, count):
    torch.manual_seed(seed)
    layer, x, (hidden, cell) = LSTM(5, 32), torch.randn(count, 5), torch.randn(2, count, 32)
    wanted = torch.lstm_cell(x, (hidden, cell), *layer.all_weights[0])
    assert_close(layer.compiled_step(x, hidden, cell), torch.stack(wanted), 1e-4)
