"""What models, tables and results show in a terminal and a notebook."""

import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from IPython.core.formatters import DisplayFormatter

import pyrodyn
from pyrodyn import dynamics, priors


def in_a_notebook(item):
    return DisplayFormatter().format(item)[0]


def learnt_stickiness(site):
    kappa = pyro.sample("kappa", dist.LogNormal(2.0, 1.0))
    return dist.Dirichlet(1 + kappa * torch.eye(site.shape[0]))


@pytest.fixture(scope="module")
def table(truth):
    fits = {f"<b>{n}</b>": pyrodyn.fit(pyrodyn.HMM(n), truth.data[0]) for n in (1, 3)}
    return pyrodyn.compare(fits, truth.data[1])


@pytest.mark.parametrize(
    ("model", "lines"),
    [
        (
            pyrodyn.HMM(2, priors={"transition": learnt_stickiness}),
            [
                "kappa ~ LogNormal(loc=2, scale=1)",
                "transition ~ Dirichlet(concentration from kappa)  [yours: learnt_stickiness]",
            ],
        ),
        (  # a prior that suits only the real number of channels hides no other
            pyrodyn.HMM(
                2, priors={"transition": learnt_stickiness, "mean": lambda: torch.zeros(7)}
            ),
            ["kappa ~ LogNormal", "mean ~ <lambda>  [yours]"],
        ),
        (pyrodyn.WishartMixture(2, window=5), ["eta ~ InverseGamma(", "rate from eta"]),
        (
            pyrodyn.HMM(2, dynamics=dynamics.Markov(by="subject")),
            ["concentration ~ LogNormal(loc=4.605, scale=2)", "from population and concentration"],
        ),
        (
            pyrodyn.HMM(2, priors={"covariance": priors.LKJ(2)}),
            ["covariance ~ LKJ(concentration=2"],
        ),
    ],
)
def test_a_model_lists_its_hyperpriors(model, lines):
    state = torch.get_rng_state()
    with torch.no_grad():
        text = str(model)
    assert [line for line in lines if line not in text] == [], text
    assert in_a_notebook(model)["text/plain"] == text
    assert torch.equal(state, torch.get_rng_state())


def test_a_comparison_shows_its_main_columns_in_80_characters(table):
    for shown in (table, table.round(2), pickle.loads(pickle.dumps(table))):
        lines = str(shown).splitlines()
        assert lines[0].split() == [
            "log_likelihood",
            "difference",
            "difference_se",
            "tied",
            "log_bayes_factor",
        ]
        assert max(map(len, lines)) <= 80 and "..." not in str(shown)
        assert all(column in str(shown) for column in table)
    page = in_a_notebook(table)["text/html"]
    assert "difference_se" in page and "<b>" not in page


def test_a_choice_of_columns_prints_as_usual(table):
    assert str(table[["elbo", "tied"]]) == str(pd.DataFrame(table)[["elbo", "tied"]])


def test_results_read_as_text(truth, hmm):
    score = hmm.score(truth.data)
    found = pyrodyn.sweep(pyrodyn.HMM(2), truth.data[0], n_states=[2], test=truth.data[1])
    expected = [
        (score, f"Log likelihood: {score.total:.1f} nats"),
        (found, "Best: {'n_states': 2}"),
        (truth, "Simulated data: <Dataset: 3 recordings"),
        (pyrodyn.check(truth.data), "No problems found."),
    ]
    for item, text in expected:
        assert text in str(item) and in_a_notebook(item)["text/plain"] == str(item)


def test_warnings_point_at_the_users_own_line():
    rng = np.random.default_rng(0)
    quiet, loud = rng.normal(size=(300, 3)), 8 * rng.normal(size=(300, 3))
    with pytest.warns(pyrodyn.FitWarning) as caught:
        pyrodyn.fit(pyrodyn.HMM(2), [quiet, loud], n_epochs=1, progress=False)
    assert {warning.filename for warning in caught} == {__file__}
