# %% [markdown]
# # 1. A first HMM
#
# **When does each network switch on?** A correlation between two brain regions is usually computed
# over a whole recording, as if it never changed. This course is about models in which it does. We
# start with the simplest, the hidden Markov model (HMM). You will derive the recursion that finds
# its states, code it in a dozen lines, and then let pyrodyn do the same for real EEG.
#
# You need to know regression and some Python. Other terms are explained as they come, and are
# collected on the manual's page of concepts. To run the notebooks, install pyrodyn with its
# `course` extra, and a notebook editor such as JupyterLab.
#
# ## The data
#
# We simulate first, because then we know the right answer. There are two channels. Some of the time
# they rise and fall together, and the rest of the time they move against each other.

# %%
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from scipy import stats

import pyrodyn
from pyrodyn import analysis, observations, plot, prepare, simulate
from pyrodyn.textbook import hmm

covariances = np.array([[[1, 0.9], [0.9, 1]], [[1, -0.9], [-0.9, 1]]])
truth = simulate.markov(
    2000, 2, 2, stay=0.97, covariances=covariances, n_recordings=3, sampling_frequency=100
)
x, true_path = truth.data[0].values, truth.state_paths[0]
plot.signals(truth.data[0], true_path, duration=6)
print(f"Correlation over the whole recording: {np.corrcoef(x.T)[0, 1]:.2f}")
plt.show()

# %% [markdown]
# The background shows the true state, which a real study never reveals. Neither channel changes in
# level or in size, so neither alone says anything about it. The overall correlation is weak, though
# at every moment the channels are tightly coupled. Averaging over time has hidden the whole effect.
#
# ## The model
#
# In a regression with a group factor, you know each observation's group. Here the group is a hidden
# *state* $s_t$, one of $K$. Each state has a mean $\mu_k$ and a covariance $C_k$, and the state at
# one sample depends on the state at the sample before:
#
# $$p(s_t = k \mid s_{t-1} = j) = A_{jk}, \qquad x_t \sim \mathcal{N}(\mu_{s_t}, C_{s_t})$$
#
# The first state is drawn with probabilities $\pi$. A *graphical model* draws these assumptions. An
# arrow means "is drawn given", shaded circles are observed, and boxes hold the parameters.

# %%
plot.graphical_model({"s": ["s[-1]", r"\pi", "A"], "x": ["s", r"\mu", "C"]})
plt.show()

# %% [markdown]
# The missing arrows matter most. Nothing joins one sample to the next except the states. So once
# you know the present state, the past tells you nothing more about the future. That is the Markov
# property, and everything below rests on it.
#
# ## Deriving forward-backward
#
# Suppose that we know the parameters. How probable is state $k$ at time $t$, given all the data? We
# could list every path of states and add up those that pass through it, but 2,000 samples have
# $2^{2000}$ paths. The Markov property lets paths share their work.
#
# Write $b_t(k)$ for the density of sample $t$ under state $k$, and $f_t(k)$ for the probability of
# that state given the samples so far. To advance one step, first predict the next state, by summing
# over where it could have come from. Then weigh the prediction by the new sample, which is Bayes'
# rule:
#
# $$f_t(k) = \frac{b_t(k)}{c_t} \sum_j f_{t-1}(j) A_{jk}$$
#
# The divisor $c_t$ makes the probabilities sum to one. It is also the density of the new sample
# given the earlier ones, so the log likelihood of the recording comes free, as the sum of
# $\log c_t$.
#
# Later samples carry evidence too. Let $g_t(j)$ be their density given state $j$ now, divided by
# the same constants. It is one at the end. One step earlier, we sum over where the chain goes next:
#
# $$g_{t-1}(j) = \frac{1}{c_t} \sum_k A_{jk} b_t(k) g_t(k)$$
#
# Past and future are independent given the present state, so their evidence multiplies. The answer
# is $f_t(k) g_t(k)$, at the cost of two loops over the data.


# %%
def forward_backward(x, initial, transition, covariances):
    density = np.stack([stats.multivariate_normal(cov=c).pdf(x) for c in covariances], axis=1)
    forward, backward, divisor = np.empty_like(density), np.ones_like(density), np.empty(len(x))
    predicted = initial
    for t in range(len(x)):
        divisor[t] = predicted @ density[t]
        forward[t] = predicted * density[t] / divisor[t]
        predicted = forward[t] @ transition
    for t in range(len(x) - 1, 0, -1):
        backward[t - 1] = transition @ (density[t] * backward[t]) / divisor[t]
    return forward, forward * backward, np.log(divisor).sum()


initial, transition = np.array([0.5, 0.5]), np.array([[0.97, 0.03], [0.03, 0.97]])
filtered, smoothed, _ = forward_backward(x, initial, transition, covariances)

figure, axes = plt.subplots(figsize=(9, 2.5), layout="constrained")
axes.fill_between(range(600), true_path[:600], step="mid", color="0.88", label="Truth")
axes.plot(filtered[:600, 1], linewidth=1, label="Given the past")
axes.plot(smoothed[:600, 1], label="Given everything")
axes.set(xlabel="Sample", ylabel="Probability of state 1")
figure.legend(loc="outside right upper")
plt.show()

# %% [markdown]
# The curve that knows only the past is late at each switch, and jumps at single odd samples. The
# backward pass removes most of both faults. These probabilities are the states' *time courses*.
#
# ## The textbook pair
#
# In practice the parameters are unknown too. A Bayesian model gives them *priors*, distributions
# that say what is plausible beforehand, and asks for their *posterior* given the data. In Pyro the
# model is an ordinary function, with one `pyro.sample` for each random quantity. Each such
# statement is a *site*. The program works with the precision, which is the inverse of the
# covariance.

# %%
print(inspect.getsource(hmm.model))

# %% [markdown]
# Find the two equations in the loop. Marking the state with `enumerate` asks Pyro to sum over its
# values, and it does so by the forward recursion that you just wrote.
#
# The model's partner is the *guide*, a second function that describes an approximate posterior with
# adjustable numbers. Training adjusts them to raise a score called the ELBO, which the next
# tutorial derives. This form is slow, so we give it only the first second of data.

# %%
pyro.set_rng_seed(0)
pyro.clear_param_store()
second = torch.tensor(x[:100])
svi = SVI(hmm.model, hmm.guide, pyro.optim.Adam({"lr": 0.05}), TraceEnum_ELBO(max_plate_nesting=1))
losses = [svi.step(second, n_states=2) for _ in range(150)]

root = pyro.param("precision_root").detach()
for state, covariance in enumerate((root @ root.mT).inverse()):
    print(f"State {state}: correlation {covariance[0, 1] / covariance.diag().prod().sqrt():.2f}")

# %% [markdown]
# It has found one positive and one negative correlation, without being told when either held. They
# may come in either order: the states' numbers are arbitrary, and can change from one fit to
# another.
#
# ## The fast form
#
# `pyrodyn.HMM` is the same model, with the sum over paths compiled. We train on two recordings and
# test on the third. *Dice* is the share of samples given the right state, once the numbers have
# been matched. With your own files, the data would come from `pyrodyn.read("study/sub-*.fif")`.

# %%
train, test = truth.data[:2], truth.data[2:]
fit = pyrodyn.fit(pyrodyn.HMM(n_states=2), train)
print(f"Dice on new data: {analysis.dice(truth.state_paths[2], fit.state_paths(test)):.3f}")
plot.matrices(fit.covariances)
plot.summary(analysis.summarize(fit.sample_paths(n_paths=20)))
plt.show()

# %% [markdown]
# The matrices show the two couplings. Below them, *occupancy* is the share of time in a state, and
# a *lifetime* is the length of a visit. A state that is left with probability 0.03 lasts about 33
# samples, or a third of a second. Each dot is a recording, and its line is a 90% interval, from
# paths drawn from the posterior. Such statistics are what a study compares between people.
#
# ## Real EEG
#
# Here one person rests for a minute with their eyes open, and for another with them closed. Fetch
# the files once with `pyrodyn.datasets.eegbci(download=True)`. Without them you get a simulation,
# and the first line printed says so. Take the preparation on trust until tutorial 3.

# %%
eeg = pyrodyn.datasets.eyes_or_simulation()
steps = [prepare.Bandpass(1, 35), prepare.Resample(80), prepare.Standardize(pooled=True)]
steps += [prepare.TimeDelayEmbed(7), prepare.PCA(16)]
model = pyrodyn.HMM(2, observations.Gaussian(learn_mean=False))
eeg_fit = pyrodyn.fit(model, eeg, prepare=steps)
plot.signals(eeg[1], eeg_fit.state_paths()[1], duration=8)
plot.time_courses(eeg_fit.time_courses(), duration=60)
plt.show()

# %% [markdown]
# One state covers the large, regular waves at the back of the head. They are the alpha rhythm,
# which grows when the eyes close, and that state fills most of the second recording. The model was
# never told about eyes. It may warn that a state belongs to one recording. We expect that here, but
# between two people it would mean that we had found who they are, and not what their brains were
# doing.
#
# ## Exercises
#
# 1. Replace the transition matrix with one that has 0.5 everywhere. What does forward-backward then
#    assume, and how many more samples does it get wrong?
# 2. Check the recursion: add up all 256 paths through the first eight samples, and compare.
#
# ## Solutions
#
# With equal probabilities the chain has no memory, so each sample is judged alone. Errors multiply,
# because a sample near the origin suits both states.

# %%
for name, matrix in {"With memory": transition, "Without": np.full((2, 2), 0.5)}.items():
    _, probabilities, _ = forward_backward(x, initial, matrix, covariances)
    print(f"{name}: {np.mean(probabilities.argmax(axis=1) != true_path.values):.1%} wrong")

# %% [markdown]
# The sum over paths and the recursion agree to rounding.

# %%
total = 0.0
for path in np.ndindex(*[2] * 8):
    prior = initial[path[0]] * transition[path[:-1], path[1:]].prod()
    densities = [
        stats.multivariate_normal.pdf(x[t], cov=covariances[s]) for t, s in enumerate(path)
    ]
    total += prior * np.prod(densities)
print(np.log(total), forward_backward(x[:8], initial, transition, covariances)[2])
