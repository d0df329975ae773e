"""The pairs in stock Pyro have the fast models' densities, and train under stock SVI."""

import ast
import inspect

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO

import pyrodyn
from pyrodyn import textbook
from tests.support.helpers import small

PATH = np.arange(30) // 10 % 2
X = np.random.default_rng(0).normal(size=(30, 2)) * 0.4 + (2 * PATH[:, None] - 1)


def log_joint(model, values, *args):
    elbo = TraceEnum_ELBO(max_plate_nesting=1, strict_enumeration_warning=False)
    return -elbo.loss(poutine.condition(model, values), lambda *_: None, *args)


def fast_values(kind):
    model, guide, batch = pyrodyn.build(small(kind), X, guide="conjugate")
    model.networks.eval()  # so that states are one-hot
    with poutine.seed(rng_seed=0):
        sites = poutine.trace(guide).get_trace(batch).iter_stochastic_nodes()
    values = {name: site["value"].detach() for name, site in sites if name != "window"}
    return model, values, batch


def trained(model, guide, elbo, n_steps, *args):
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), elbo)
    losses = [svi.step(*args) for _ in range(n_steps)]
    assert np.mean(losses[-10:]) < np.mean(losses[:5]) - 10
    return {name: value.detach() for name, value in pyro.get_param_store().items()}


@pytest.fixture
def own_store():
    with pyro.get_param_store().scope(), poutine.seed(rng_seed=0):
        yield


@pytest.mark.parametrize("name", textbook.__all__)
def test_a_file_needs_only_pyro_and_torch(name):
    source = inspect.getsource(getattr(textbook, name))
    imports = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Import | ast.ImportFrom)]
    packages = {(getattr(n, "module", None) or n.names[0].name).split(".")[0] for n in imports}
    assert packages == {"pyro", "torch"}


@pytest.mark.parametrize(
    ("kind", "module", "args"),
    [("HMM", textbook.hmm, (2,)), ("WishartMixture", textbook.wishart_mixture, (2, 10))],
)
def test_summed_out_log_joints_agree(kind, module, args):
    model, values, batch = fast_values(kind)
    values.pop("states", None)
    wanted = log_joint(module.model, values, torch.tensor(X), *args)
    assert log_joint(model, values, batch) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("kind", ["DyNeMo", "DyNeSte"])
def test_recurrent_log_joints_agree(kind):
    model, values, batch = fast_values(kind)
    for parameter in model.network.parameters():  # so that the bias and temperature count too
        parameter.detach().add_(0.2)
    pair = getattr(getattr(textbook, kind.lower()), kind)(2, 2, hidden_size=32)
    pair.model_rnn.load_state_dict(model.network.rnn.state_dict())
    pair.model_head.load_state_dict(
        model.network.head.state_dict() | {"1.bias": model.network.bias}
    )
    own = {name: values[name].float() for name in ("precision", "mean")}
    if kind == "DyNeMo":
        pair.log_temperature = model.network.log_temperature
        own |= {f"logits_{t}": row for t, row in enumerate(values["logits"])}
    else:
        own |= {f"state_{t}": row for t, row in enumerate(values["states"])}
    args = [torch.tensor(X).float()] + [1.0] * (kind == "DyNeSte")
    with pyro.get_param_store().scope():
        wanted = log_joint(pair.model, own, *args)
    assert log_joint(model, values, batch) == pytest.approx(wanted, rel=1e-5)


def test_mdynemos_log_joints_agree():
    fast = pyrodyn.MDyNeMo(2, observation=pyrodyn.observations.Gaussian(False), hidden_size=32)
    model, guide, batch = pyrodyn.build(fast, X)
    values, network = guide.shared.centre(), model.networks["prior"]
    pair, logits = textbook.mdynemo.MDyNeMo(2, 2, hidden_size=32), torch.randn(len(X), 4)
    pair.model_rnn.load_state_dict(network.rnn.state_dict())
    pair.model_head.load_state_dict(network.head.state_dict() | {"1.bias": network.bias})
    own = {name: value.float() for name, value in values.items()}
    own |= {f"logits_{t}": row for t, row in enumerate(logits)}
    x = torch.tensor(X).float()
    with pyro.get_param_store().scope():
        wanted = log_joint(pair.model, own, x)
        assert np.isfinite(Trace_ELBO().loss(pair.model, pair.guide, x))
    assert log_joint(model, values | {"logits": logits}, batch) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_the_hmm_learns_its_states(own_store):
    elbo = TraceEnum_ELBO(max_plate_nesting=1)
    found = trained(textbook.hmm.model, textbook.hmm.guide, elbo, 120, torch.tensor(X[:20]), 2)
    np.testing.assert_allclose(np.sort(found["mean_loc"][:, 0]), [-1, 1], atol=0.35)


@pytest.mark.filterwarnings("error")
def test_the_wishart_mixture_learns_its_states(own_store):
    x = torch.randn(400, 2).double() * torch.tensor([[2, 0.5], [0.5, 2]])[np.arange(400) // 10 % 2]
    pair, elbo = textbook.wishart_mixture, TraceEnum_ELBO(max_plate_nesting=1)
    found = trained(pair.model, pair.guide, elbo, 150, x, 2, 10)
    np.testing.assert_allclose(np.sort(found["precision_root"][:, 0, 0]), [0.5, 2], rtol=0.25)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["DyNeMo", "DyNeSte"])
def test_the_recurrent_pairs_learn_their_states(kind, own_store):
    pair, x = getattr(getattr(textbook, kind.lower()), kind)(2, 2), torch.tensor(X).float()
    trained(pair.model, pair.guide, Trace_ELBO(), 80, *[x] + [0.5] * (kind == "DyNeSte"))
    path = pair.guide_head(pair.guide_rnn(x)[0])[:, :2].argmax(1).numpy()
    assert pyrodyn.analysis.dice(PATH, path) > 0.85
