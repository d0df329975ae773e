# %% [markdown]
# # 9. Comparing models
#
# **Which model should I believe?** Ask each for the probability of the same unseen samples, with
# its latent variables $z$ integrated out:
#
# $$\log p(x^* \mid \hat\theta) = \log \int p(x^* \mid z, \hat\theta) p(z \mid \hat\theta) dz$$
#
# In every model that is the marginal density of the site `pyro.sample("x", ..., obs=batch.x)`. The
# HMM and the Wishart mixture give it exactly, and DyNeSte by a particle filter.

# %%
import os

import pyrodyn
from pyrodyn import plot, simulate

n_epochs, n_test = (3, 500) if os.environ.get("PYRODYN_SMALL") else (80, 5000)
truth = simulate.semi_markov(12_000, 3, 6, shape=10, scale=2, n_recordings=2)
train, test = truth.data[0], truth.data[1].values[:n_test]
models = {
    "HMM, 2 states": pyrodyn.HMM(2),
    "HMM, 3 states": pyrodyn.HMM(3),
    "DyNeSte": pyrodyn.DyNeSte(3),
    "Wishart mixture": pyrodyn.WishartMixture(3, window=5),
}
fits = {name: pyrodyn.fit(model, train, n_epochs=n_epochs) for name, model in models.items()}
table = pyrodyn.compare(fits, test)
print(
    table[["difference", "difference_se", "tied", "monte_carlo_error", "elbo", "elbo_is_bound"]]
    .round(1)
    .to_string()
)
plot.comparison(table)

# %% [markdown]
# The data have regular lifetimes, so DyNeSte leads. Its margin over the three-state HMM looks
# small beside the cost of a missing state, but it is several *paired* standard errors: both models
# score the same blocks, so the blocks' own variation cancels.
#
# Two cautions. DyNeSte's ELBO does not bound the evidence, since its network is a point estimate.
# And on real data the likelihood often keeps rising with more states, so also ask whether the
# states come back from half the data.

# %%
for n_states in (3, 5):
    found = pyrodyn.reproducibility(pyrodyn.HMM(n_states), test, n_runs=2, n_splits=1, n_epochs=30)
    print(n_states, "states; split-half RV coefficients:", found["split_half"].values.round(2))

# %% [markdown]
# Three states reproduce. With five, the spare ones either differ between the halves or go unused,
# which shows as NaN.
#
# **Exercise.** Swap in `simulate.markov`. Is DyNeSte now tied with the HMM, or behind it? Why
# can a more flexible model lose?
