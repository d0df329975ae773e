# %% [markdown]
# # 7. Swapping priors
#
# **What does the model believe before it sees data, and does it matter?** Every site has a default
# prior, chosen to be weak. But weak is not the same as sensible, and with short recordings the
# difference shows. Here you will look at what a prior implies, work out how much it weighs against
# the data, replace it, and let the data choose its strength.
#
# ## The data
#
# We take a hard case on purpose. There are only 150 samples of two channels, and the states
# overlap: one merely has a higher mean than the other, by less than the noise.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from scipy import stats

import pyrodyn
from pyrodyn import analysis, plot, prepare, priors, simulate
from pyrodyn.textbook import hmm

states = {"stay": 0.97, "means": [[-0.45, -0.45], [0.45, 0.45]], "covariances": [np.eye(2)] * 2}
truth = simulate.markov(150, 2, 2, **states)
plot.signals(truth.data[0], truth.state_paths[0])
plt.show()

# %% [markdown]
# Cover the background, and you could not place a single sample with confidence. You might still
# find the states, by noticing that a long stretch runs high. To do that you must believe that
# states last. Does the model believe it?
#
# ## The model
#
# It is the HMM again. This time we attend to the box at the top left. Each row of the transition
# matrix is a set of probabilities that sum to one, and the standard prior for such a set is the
# Dirichlet. It has a positive number for each entry, called a *concentration*. With two states it
# is the Beta distribution.

# %%
plot.graphical_model({"s": ["s[-1]", r"A \sim \mathrm{Dirichlet}"], "x": ["s", r"\mu", "C"]})
plt.show()

# %% [markdown]
# The default concentrations are all one, so every row is equally likely. That sounds neutral. But
# it puts the mean probability of staying at one half, so it expects a switch at every other sample.
# At 250 Hz that is a belief in states that last eight milliseconds. A *sticky* prior adds an amount
# $\kappa$ to the diagonal.
#
# The surest way to understand a prior is to simulate from it, before any fitting. This is a *prior
# predictive check*. The data are passed only to give the model its channels and scale.

# %%
models = {
    "Flat": pyrodyn.HMM(2),
    "Sticky": pyrodyn.HMM(2, priors={"transition": priors.Sticky(30)}),
}
rows = []
for name, model in models.items():
    draws = pyrodyn.prior_predictive(model, truth.data, n_samples=300, n_draws=2)
    rows += [
        course.drop_vars("draw").assign_coords(recording=name) for course in draws["time_course"]
    ]
plot.time_courses(rows)
plt.show()

# %% [markdown]
# Each panel is one draw of the parameters, and then of a path. The flat prior's paths flicker. Only
# the sticky prior's look like anything that we would call a state.
#
# ## Deriving the prior's weight
#
# How hard does a prior pull? Take one row of the matrix, with entries $a_k$ and concentrations
# $c_k$. Suppose that the path is known, and makes $n_k$ moves from this state to state $k$. The
# likelihood is a product of powers of the entries, and so is the Dirichlet's density. Multiplying
# them adds the exponents:
#
# $$p(a \mid s) \propto \prod_k a_k^{c_k - 1} \prod_k a_k^{n_k} = \prod_k a_k^{c_k + n_k - 1}$$
#
# That is a Dirichlet again, so this prior is conjugate, like the Wishart of tutorial 6. Its mean is
# each concentration over their total. Write $c$ and $n$ for the totals, and split the fraction in
# two:
#
# $$E[a_k \mid s] = \frac{c_k + n_k}{c + n} = \frac{c}{c + n} \cdot \frac{c_k}{c} + \frac{n}{c + n}
# \cdot \frac{n_k}{n}$$
#
# The posterior mean is a weighted average of the prior's mean and the observed proportion. The
# prior counts as $c$ imaginary transitions. Our sticky one has 32, against about 120 real ones for
# the commoner state here. In a study with a hundred thousand samples, it would vanish.

# %%
path = truth.state_paths[0].values
after = path[1:][path[:-1] == 1]
moves = np.array([np.sum(after == 1), np.sum(after == 0)])  # stays in state 1, and departures
stay = np.linspace(0.7, 1, 300)

figure, axes = plt.subplots(figsize=(6.5, 3), layout="constrained")
for name, concentration in {"Flat": np.array([1, 1]), "Sticky": np.array([31, 1])}.items():
    (line,) = axes.plot(
        stay, stats.beta(*concentration + moves).pdf(stay), label=f"{name} posterior"
    )
    axes.plot(
        stay, stats.beta(*concentration).pdf(stay), ":", color=line.get_color(), label="Its prior"
    )
axes.set(xlabel="Probability of staying", ylabel="Density")
axes.legend()
plt.show()

# %% [markdown]
# The two priors are very different, and yet the posteriors are close. That is the reassuring case,
# but we cheated by using the true path. When the states are hidden and overlap, each sample says
# much less about the transitions than one whole count, and the prior weighs more than the formula
# suggests.
#
# ## The textbook pair
#
# In the textbook program the prior is one line, which you could copy and edit. Pyro can also change
# a program from outside, with *handlers*. `trace` records what each site did, and `condition` fixes
# a site's value. Here they tell us what the default prior thinks of a restless matrix and of a calm
# one.

# %%
x = torch.tensor(truth.data[0].values[:5])
precision = torch.eye(2).double().expand(2, 2, 2)
for probability in (0.5, 0.97):
    matrix = torch.tensor([[probability, 1 - probability], [1 - probability, probability]]).double()
    program = poutine.condition(hmm.model, {"transition": matrix, "precision": precision})
    site = poutine.trace(program).get_trace(x, n_states=2).nodes["transition"]
    print(f"Staying with {probability}: log prior {site['fn'].log_prob(site['value']).sum():.1f}")

# %% [markdown]
# It has no preference, as we said. The argument `priors=` is a handler of the same sort. It waits
# for the site with that name, and swaps its distribution. So it works on any site of any model,
# including your own.
#
# ## The fast form
#
# A prior can be a distribution, a fixed value, or a function. A function may sample sites of its
# own, which makes a *hierarchical* prior. Rather than assert that $\kappa$ is 30, we can say that
# it is probably between 3 and 150, and learn it with everything else.


# %%
def learnt_stickiness(site):
    kappa = pyro.sample("kappa", dist.LogNormal(3.0, 1.0))
    return dist.Dirichlet(1 + kappa * torch.eye(site.shape[0]))


models["Learnt"] = pyrodyn.HMM(2, priors={"transition": learnt_stickiness})
print(models["Learnt"])
for name, model in models.items():
    fit = pyrodyn.fit(model, truth.data, n_restarts=3)
    staying = np.diag(fit.parameters["transition"]).round(2)
    print(
        f"{name}: staying {staying}, Dice {analysis.dice(truth.state_paths, fit.state_paths()):.2f}"
    )
print(fit.diagnostics["updates"])

# %% [markdown]
# The printed model lists the new hyperprior, and shows that the transitions now depend on it.
# Compare each fit's probabilities of staying with the true 0.97. The flat prior lets the rarer
# state become much too brief. The last line says how each site was trained. Conjugate ones kept
# their formulae, and only `kappa` needed an optimiser. You never have to say which is which.
#
# ## Real fMRI
#
# With real data we cannot know which prior is right, but we can see whether it matters. That is a
# *sensitivity analysis*. A single scan is where to expect trouble. We vary the stickiness, and also
# try an LKJ prior, which describes correlations and standard deviations separately, in place of the
# Wishart.

# %%
fmri = pyrodyn.datasets.fmri_or_simulation()
steps = [prepare.Standardize(), prepare.PCA(4)]
choices = {
    "Default": {},
    "Sticky(30)": {"transition": priors.Sticky(30)},
    "Sticky(1000)": {"transition": priors.Sticky(1000)},
    "LKJ(2)": {"covariance": priors.LKJ(2)},
}
for name, chosen in choices.items():
    fit = pyrodyn.fit(pyrodyn.HMM(2, priors=chosen), fmri, prepare=steps, n_restarts=3)
    lifetime = analysis.visits(fit.state_paths())["lifetime"].mean()
    print(f"{name}: ELBO {fit.elbo:.0f}, mean lifetime {lifetime:.0f}")

# %% [markdown]
# Lifetimes are in seconds for the real scan. They grow with the stickiness, so one scan does not
# determine them, and a report should say so. Choose the priors before you look at the result that
# you care about, and show the others beside it. Priors are in the units of the prepared data, which
# here are components.
#
# ## In your own work
#
# Spend your care where the data are thin: short recordings, rare states, or many channels for the
# number of samples. State a prior in terms that you can defend. For stickiness, the prior's mean
# chance of staying gives two states a lifetime of $\kappa + 2$ samples, so the same number means
# different things at different sampling rates. Then simulate from it, and ask whether a colleague
# would accept the result as a possible recording.
#
# ## Exercises
#
# 1. Simulate 20,000 samples of the overlapping states. By the formula, how far can `Sticky(30)` now
#    move the probability of staying? Check your answer.
# 2. Some processes, such as a task with stages, never go back. Use `priors.StructuralZeros` to
#    forbid the move from state 1 to state 0. What does the fit do with data that do go back?
#
# ## Solutions
#
# The prior has 32 counts against about 10,000, so its weight is 0.3%, and its mean is close to the
# data's anyway. The two fits agree to about three decimals.

# %%
long = simulate.markov(20_000, 2, 2, **states).data
for name in ("Flat", "Sticky"):
    print(name, np.sort(np.diag(pyrodyn.fit(models[name], long).parameters["transition"])).round(4))

# %% [markdown]
# It switches at most once, however many samples disagree. No amount of data can overturn a prior of
# exactly zero.

# %%
one_way = pyrodyn.HMM(2, priors={"transition": priors.StructuralZeros([[1, 1], [0, 1]])})
fit = pyrodyn.fit(one_way, long)
print("Switches:", np.count_nonzero(np.diff(fit.state_paths()[0])))
