# %% [markdown]
# # 12. Covariates and durations
#
# **What makes a state end?** In a plain HMM, nothing does: the chance of a switch is the same at
# every moment. But experiments have stimuli and conditions, and a visit may simply run its course.
# Both ideas turn out to be logistic regression, with the switch as the outcome. In one the
# predictor is something that you measured. In the other it is the age of the visit.
#
# ## The data
#
# A stimulus goes on and off every 100 samples. While it is on, the move from state 0 into state 1
# becomes much more likely, and the move back is unaffected. The states have different means in two
# channels.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.infer.autoguide import AutoDelta
from scipy.special import expit

import pyrodyn
from pyrodyn import analysis, dynamics, observations, plot, prepare, simulate

rng = np.random.default_rng(0)
stimulus = (np.arange(4000) // 100 % 2).astype(float)
baseline, effect = np.array([-4.0, -2.5]), np.array([2.5, 0.0])  # for leaving each state
path = np.zeros(4000, int)
for t in range(1, 4000):
    before = path[t - 1]
    leaves = rng.random() < expit(baseline[before] + effect[before] * stimulus[t])
    path[t] = 1 - before if leaves else before
values = rng.normal(size=(4000, 2)) + 3 * path[:, None]
data = pyrodyn.read(values, covariates=pd.DataFrame({"stimulus": stimulus}))

shown = pyrodyn.Recording(np.c_[stimulus, values], channels=["Stimulus", "0", "1"], name="Driven")
plot.signals(shown, path, duration=600)
plt.show()

# %% [markdown]
# State 1 is common while the stimulus is on, but the two are not locked together. The stimulus
# changes the odds, and the state follows after a random delay. A *covariate* is a value like this,
# known at every sample, which the model uses but does not try to explain. It can be a column of a
# table, a channel, an event or a recording's label.
#
# ## The model
#
# The covariate $u_t$ gets an arrow into the state. For two states, the probability of leaving state
# $j$ is a logistic function of it:
#
# $$\log \frac{p(\text{leave } j)}{p(\text{stay in } j)} = a_j + \beta_j u_t$$
#
# With more states each possible move has such a line, against staying, and a softmax turns them
# into probabilities.

# %%
plot.graphical_model(
    {"u": [], "s": ["s[-1]", "u", "a", r"\beta"], "x": ["s", r"\mu", "C"]}, ["u", "x"]
)
plt.show()

# %% [markdown]
# There is no arrow from the covariate to the samples. If a stimulus also evokes a response
# directly, this model can only explain it by switching state. Then add that arrow with
# `observations.Regression`, which gives each state its own slopes.
#
# ## Deriving the regression
#
# Suppose that the path were known. Its log probability is a sum over time. Gather the terms in
# which the chain was in state $j$ at the sample before, and let $y_t$ be one if it then left. With
# $p_t$ for the probability of leaving, they are
#
# $$\sum_{t : s_{t-1} = j} [y_t \log p_t + (1 - y_t) \log(1 - p_t)]$$
#
# This is exactly the log likelihood of a logistic regression, with one row for each sample spent in
# that state. Each state has a regression of its own. For a covariate that is on or off, the
# solution is the familiar log odds ratio of a two-by-two table.

# %%
for state in (0, 1):
    rows = path[:-1] == state
    table = pd.crosstab(stimulus[1:][rows], path[1:][rows] != state).values
    log_odds = np.log(table[:, 1] / table[:, 0])
    error = np.sqrt((1 / table).sum())
    print(f"Leaving state {state}: effect {log_odds[1] - log_odds[0]:.2f} +- {error:.2f}")

# %% [markdown]
# Both are within about two standard errors of the true 2.5 and 0. The errors are set by the
# smallest cells, which count switches. A long recording with few switches says little about what
# drives them.
#
# The path is not known, of course. By the identity of tutorial 8, we may replace each count by its
# expectation under forward-backward. That recursion never needed the transition matrix to be the
# same at every step, so it carries over unchanged.
#
# ## The textbook pair
#
# In stock Pyro, the only novelty is that the probabilities are computed inside the loop. We fix the
# states' means to keep the program short, and train on the 200 samples around the first onset.


# %%
def driven_hmm(x, u):
    a = pyro.sample("a", dist.Normal(-2.0, 3.0).expand([2]).to_event(1))
    beta = pyro.sample("beta", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    state = 0
    for t in pyro.markov(range(len(x))):
        leave = torch.sigmoid(a + beta * u[t])
        matrix = torch.stack([1 - leave[0], leave[0], leave[1], 1 - leave[1]]).reshape(2, 2)
        state = pyro.sample(
            f"state_{t}", dist.Categorical(matrix[state]), infer={"enumerate": "parallel"}
        )
        pyro.sample(f"x_{t}", dist.Normal(3.0 * state[..., None], 1.0).to_event(1), obs=x[t])


pyro.set_rng_seed(0)
pyro.clear_param_store()
guide = AutoDelta(pyro.poutine.block(driven_hmm, expose=["a", "beta"]))
svi = SVI(driven_hmm, guide, pyro.optim.Adam({"lr": 0.15}), TraceEnum_ELBO(max_plate_nesting=0))
x, u = torch.tensor(values[:200]).float(), torch.tensor(stimulus[:200]).float()
losses = [svi.step(x, u) for _ in range(50)]
print("Effects:", guide.median()["beta"].numpy().round(1))

# %% [markdown]
# With a handful of switches the estimates are rough, but the first effect is clearly positive.
#
# ## The fast form
#
# `dynamics.Driven` is that loop as a part. `fit.transitions` draws the matrix from the posterior at
# covariate values of your choice. It also gives the *stationary* distribution, the share of time
# that each state would get if that value were held for good.

# %%
fit = pyrodyn.fit(pyrodyn.HMM(2, dynamics=dynamics.Driven(["stimulus"])), data)
low, high = np.argsort(fit.means.values[:, 0])  # the fit numbers its states as it likes
effects = fit.parameters["effect"].values[..., 0]
print(
    f"Effects: {effects[low, high]:.2f} on leaving the low state, {effects[high, low]:.2f} the high"
)

shares = fit.transitions({"stimulus": [0, 1]})["stationary"].sel(state=high)
print(
    "Share of the high state:",
    shares.quantile([0.05, 0.5, 0.95], "draw").to_pandas().round(2),
    sep="\n",
)

# %% [markdown]
# The effects match the table's, although the fit never saw the path. The shares say the same thing
# in plainer terms, with 90% intervals.
#
# ## Durations
#
# Now let the predictor be the visit's age. The *hazard* $h_d$ is the probability that a visit ends
# at its $d$th sample, given that it has got that far. To last exactly $d$ samples, it must survive
# each earlier one and then end:
#
# $$p(d) = h_d \prod_{i < d} (1 - h_i)$$
#
# A constant hazard gives the geometric lifetimes of tutorial 5. Any other distribution has hazards
# of its own, so nothing is out of reach. This is a *semi-Markov* model. It seems to break the
# Markov property, but we can restore it by enlarging the state to the pair of state and age. From
# each pair the chain either grows one older, or starts another state at age one. So
# forward-backward is still exact, and no neural network is needed.

# %%
regular = simulate.semi_markov(8000, 2, 5, shape=10, scale=2)
semi_markov = pyrodyn.fit(pyrodyn.HMM(2, dynamics=dynamics.SemiMarkov()), regular.data)
duration = semi_markov.parameters["duration"].mean("state")[:50]
lifetimes = analysis.visits(regular.state_paths)["lifetime"].values
lengths, leave = np.arange(1, 51), 1 / lifetimes.mean()

figure, axes = plt.subplots(figsize=(6.5, 3), layout="constrained")
axes.hist(lifetimes, np.arange(0.5, 51, 2), density=True, color="0.85", label="True visits")
axes.plot(lengths, duration, label="Semi-Markov")
axes.plot(lengths, leave * (1 - leave) ** (lengths - 1), label="Geometric, with the same mean")
axes.set(xlabel="Lifetime (samples)", ylabel="Probability")
axes.legend()
plt.show()

# %% [markdown]
# The learnt distribution follows the histogram. It is a little jagged, because the hazard is a step
# function of age.
#
# ## Real EEG
#
# A label is a covariate that is constant over a recording. `Markov(by="task")` gives each condition
# its own matrix, while the states stay shared. We compare that, and durations, with the plain
# chain.

# %%
eeg = pyrodyn.datasets.eyes_or_simulation()
train, test = eeg.split(test=0.3, by="block")
steps = [prepare.Bandpass(1, 35), prepare.Resample(80), prepare.Standardize(pooled=True)]
steps += [prepare.TimeDelayEmbed(7), prepare.PCA(16)]
zero_mean = observations.Gaussian(learn_mean=False)
chains = {"Plain": None, "By task": dynamics.Markov(by="task"), "Durations": dynamics.SemiMarkov()}


def compared(chains, train, test):
    models = {name: pyrodyn.HMM(4, zero_mean, dynamics=chain) for name, chain in chains.items()}
    fits = {name: pyrodyn.fit(model, train, prepare=steps) for name, model in models.items()}
    return pyrodyn.compare(fits, test, scale="prepared")


print(compared(chains, train, test))

# %% [markdown]
# Read each difference against its standard error. The warnings are those of tutorials 1 and 11. The
# gains are tiny beside that of having states at all, since the samples already say which state is
# on. Remember too that this is one person. An interval from one fit counts every switch as
# evidence, so it describes these recordings. For a claim about people, test across people, as in
# tutorial 10.
#
# ## In your own work
#
# Ask whether the covariate could act on the signal directly, before you credit it with driving the
# states. A flash evokes a response in any model. Mind the delay, too. The covariate at a sample
# drives the move into that same sample, so shift it if you expect the brain to answer later. A good
# control is to shift it by several seconds, and see that the effect goes away.
#
# For durations, `max_duration` is the age beyond which the hazard is held constant. It counts
# prepared samples, and should lie above the usual lifetime. Visits that are cut short by the start
# or end of a recording say little about durations, so long recordings serve better than many short
# trials. In both cases, begin with the plain chain, and keep the richer one only if it predicts
# held-out data better.
#
# ## Exercises
#
# 1. Shuffle the stimulus in time, and fit `Driven` again. What should the effects be?
# 2. Does a gain from durations need a brain? Repeat that comparison on surrogates of the EEG, made
#    as in tutorial 11.
#
# ## Solutions
#
# Both are now near zero, within their standard errors of 0.1 to 0.2.

# %%
shuffled = pyrodyn.read(values, covariates=pd.DataFrame({"stimulus": rng.permutation(stimulus)}))
print(pyrodyn.fit(fit.model, shuffled).parameters["effect"].values[..., 0].round(2))

# %% [markdown]
# It does not. Embedded noise lacks very brief visits too, so durations can gain on it as well. A
# minute is too short to measure either gain closely, but the manual's benchmarks compare them on
# eight people, and find them equal. Only a gain beyond the surrogates' would be news.

# %%
transform = np.fft.rfft(eeg[1].values, axis=0)
angles = rng.uniform(0, 2 * np.pi, size=(len(transform), 1))
noise = pyrodyn.read(np.fft.irfft(transform * np.exp(1j * angles), axis=0), 160)
print(compared({"Plain": None, "Durations": dynamics.SemiMarkov()}, *noise.split(test=0.3)))
