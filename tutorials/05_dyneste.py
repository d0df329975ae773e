# %% [markdown]
# # 5. DyNeSte and long memory
#
# **Does a state know how long it has lasted?** In a Markov chain it does not. The chance of leaving
# is the same at every sample, whether the visit has just begun or is already old. DyNeSte (Cho et
# al. 2025) keeps the HMM's single state at a time, which is easy to interpret, and borrows DyNeMo's
# recurrent network for the timing. Training it needs a gradient through a discrete choice, which we
# derive here.
#
# ## The data
#
# Three simulated states take turns, and each visit lasts about 20 samples, give or take six.

# %%
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO

import pyrodyn
from pyrodyn import analysis, observations, plot, prepare, simulate
from pyrodyn.textbook import dyneste

truth = simulate.semi_markov(12_000, 3, 8, shape=10, scale=2)
plot.signals(truth.data[0], truth.state_paths[0], duration=400)
plt.show()

# %% [markdown]
# The bands are of similar width. No Markov chain does that. If it stays with probability $a$, then
# a visit of exactly $d$ samples needs $d - 1$ stays and one departure, with probability
#
# $$p(d) = a^{d-1} (1 - a)$$
#
# This is the geometric distribution. It falls with every step, so the commonest visit lasts a
# single sample, whatever the mean may be. Changing $a$ stretches the curve, but cannot give it a
# hump.
#
# ## The model
#
# DyNeSte replaces the transition matrix with an LSTM, which reads all the earlier states and gives
# the probabilities of the next. It can learn to count how long a visit has lasted, or to remember
# which state came before. The samples depend on the states exactly as in the HMM:
#
# $$s_t \sim \mathrm{Categorical}(\mathrm{LSTM}(s_1, \dots, s_{t-1})), \qquad x_t \sim
# \mathcal{N}(\mu_{s_t}, C_{s_t})$$

# %%
plot.graphical_model({"s": ["s[:]", r"\mathrm{LSTM}"], "x": ["s", r"\mu", "C"]})
plt.show()

# %% [markdown]
# Forward-backward worked because paths that reach the same state have the same future. The curved
# arrow ends that: every history now has a future of its own. So the states must be drawn from a
# guide, as the logits were in tutorial 4. But a drawn state is a whole number. Nudge the guide's
# probabilities, and the draw either stays as it is or jumps. Its slope is zero almost everywhere,
# and tells us nothing.
#
# ## Deriving Gumbel-Softmax
#
# The first step is to write the draw as a function of noise that does not depend on the
# probabilities. Picture a race. Each state $k$ has an alarm that rings after an exponential waiting
# time with rate $p_k$, and the first to ring wins. State $k$ wins at time $u$ if it rings then
# while the others are still silent. As the rates sum to one, adding over all times gives
#
# $$\int_0^\infty p_k e^{-p_k u} \prod_{j \ne k} e^{-p_j u} du = p_k \int_0^\infty e^{-u} du = p_k$$
#
# So the race is a fair way to draw a state. Each waiting time is a standard exponential $e_k$
# divided by its rate. Taking minus the logarithm turns the earliest time into the largest score:
#
# $$s = \mathrm{argmax}_k (\log p_k + g_k), \qquad g_k = -\log e_k$$
#
# The noise $g_k$ is said to have a Gumbel distribution. Only the argmax still lacks a slope. The
# second step replaces it with a softmax, whose sharpness is set by a *temperature* $\tau$:
#
# $$y = \mathrm{softmax}((\log p + g) / \tau)$$
#
# The draw is now a row of weights that varies smoothly with the probabilities. As the temperature
# falls, it approaches a *one-hot* row, with a one for the winner and zeros elsewhere.

# %%
rng = np.random.default_rng(0)
probabilities = np.array([0.6, 0.3, 0.1])
scores = np.log(probabilities) - np.log(rng.exponential(size=(20_000, 3)))
print("Share of the races won:", (np.bincount(scores.argmax(axis=1)) / len(scores)).round(2))

figure, panels = plt.subplots(3, figsize=(8, 3.6), sharex=True, layout="constrained")
for axes, temperature in zip(panels, (3, 0.7, 0.05)):
    draws = torch.softmax(torch.tensor(scores[:30]) / temperature, dim=1)
    axes.imshow(draws.numpy().T, cmap="Greys", vmin=0, vmax=1, aspect="auto")
    axes.set(ylabel="State", yticks=[0, 1, 2])
    axes.set_title(f"Temperature {temperature}", loc="left", fontsize=10)
panels[-1].set_xlabel("Draw (black is a weight of one)")
plt.show()

# %% [markdown]
# The winners come in the right proportions. Each column is one draw, with the same noise in all
# three panels. Hot draws are a grey blend that no real state resembles, so their gradients are
# smooth but biased. Cold ones are faithful, but their gradients are noisy. Training starts warm and
# cools.
#
# ## The textbook pair
#
# The model is a loop over the two equations. In the guide, an encoder gives each sample's
# probabilities, and `gumbel_softmax` draws from them. Multiplying a row of weights into the table
# of means picks out one state's mean if the row is one-hot, and stays differentiable if it is not.

# %%
print(inspect.getsource(dyneste.DyNeSte.model))
print(inspect.getsource(dyneste.DyNeSte.guide))

# %%
pyro.set_rng_seed(0)
pyro.clear_param_store()
x = torch.tensor(truth.data[0].values[:60, :3], dtype=torch.float32)
pair = dyneste.DyNeSte(n_states=3, n_channels=3)
svi = SVI(pair.model, pair.guide, pyro.optim.Adam({"lr": 0.02}), Trace_ELBO())
elbos = torch.tensor([-svi.step(x / x.std(0), temperature=0.98**step) for step in range(100)])
print(f"ELBO: {elbos[:10].mean():.0f} at first, {elbos[-10:].mean():.0f} at last")

# %% [markdown]
# It trains, though three visits cannot teach it about lifetimes. This guide also has a weakness: it
# draws each time point independently. Where it is unsure, its paths flicker between states, and the
# LSTM learns from them that visits are brief. So by default pyrodyn trains on whole paths, drawn to
# be coherent in time. `DyNeSte(smoother=False)` gives the paper's method, which you have just seen.
#
# ## The fast form
#
# Both the HMM and DyNeSte will *decode* these states well, because the samples say which one is on.
# To see what a model has learnt about time, we must take the data away, and let it *generate* a
# path.


# %%
def show_lifetimes(paths, bins, unit):
    _, axes = plt.subplots(figsize=(6.5, 3.2), layout="constrained")
    for name, path in paths.items():
        lifetimes = analysis.visits(path)["lifetime"]
        axes.hist(lifetimes, bins, density=True, histtype="step", linewidth=2, label=name)
    axes.set(xlabel=f"Lifetime ({unit})", ylabel="Density")
    axes.legend()
    plt.show()


def generated(fit):
    return fit.sample(10_000)["time_course"].argmax("state")


paths = {"Truth": truth.state_paths}
for name, model in {"HMM": pyrodyn.HMM(3), "DyNeSte": pyrodyn.DyNeSte(3)}.items():
    fit = pyrodyn.fit(model, truth.data)
    print(f"{name}: Dice {analysis.dice(truth.state_paths, fit.state_paths()):.3f}")
    paths[name] = generated(fit)
show_lifetimes(paths, np.arange(1, 62, 3), "samples")

# %% [markdown]
# Dice cannot separate the models, but the histograms do. The HMM has the right mean and the wrong
# shape, with many visits that are too short and a tail that is too long. DyNeSte has found the
# hump. If you only want to know when each state was on, and the states are distinct, the HMM is
# enough.
#
# ## Real EEG
#
# With real data there is no true path. We can still ask whether each model generates lifetimes like
# those that were decoded from the recordings.

# %%
eeg = pyrodyn.datasets.eyes_or_simulation()
steps = [prepare.Bandpass(1, 35), prepare.Resample(80), prepare.Standardize(pooled=True)]
steps += [prepare.TimeDelayEmbed(7), prepare.PCA(16)]
zero_mean = observations.Gaussian(learn_mean=False)
markov = pyrodyn.fit(pyrodyn.HMM(4, zero_mean), eeg, prepare=steps)
recurrent = pyrodyn.fit(pyrodyn.DyNeSte(4, observation=zero_mean), eeg, prepare=steps)
eeg_paths = {
    "Decoded by the HMM": markov.state_paths(),
    "Generated by the HMM": generated(markov),
    "Generated by DyNeSte": generated(recurrent),
}
show_lifetimes(eeg_paths, (np.arange(0, 62, 3) + 0.5) / 80, "s")

# %% [markdown]
# Look at the first bin. The HMM generates many more very brief visits than it decodes, and DyNeSte
# generates fewer. Some of that gap is expected even of a true HMM, since the most probable path
# smooths brief visits away. Do not conclude yet that the brain keeps time. Neighbouring embedded
# samples overlap, which makes a very brief visit unlikely in any signal, even noise. Tutorial 12
# puts that explanation to the test.
#
# ## In your own work
#
# DyNeSte's results have the same form as the HMM's, so every analysis of paths and time courses
# works unchanged. Fit the HMM first. It takes a fraction of the time, and gives you the baseline
# that DyNeSte must beat on held-out data. Expect the gain to be largest where states overlap, since
# it is there that knowledge of timing helps to decide which one is on.
#
# The network learns from switches, so count those and not the samples. A few hundred are enough for
# a hump in the lifetimes, and rules about the order of states need many more. Its weights are point
# estimates that are hard to read. So describe what it has learnt as we did here, by generating long
# paths and measuring them. If lifetimes are all that you care about, tutorial 12 has a simpler
# model.
#
# ## Exercises
#
# 1. Average the Gumbel-Softmax draws at each of the three temperatures. How biased are they?
# 2. The *Fano factor* is the variance of the number of visits in a window, over its mean. Compute
#    it for the true and the generated paths of the simulation. Which switch more regularly?
#
# ## Solutions
#
# Heat pulls the mean towards equal shares. At the lowest temperature it is close to 0.6, 0.3 and
# 0.1.

# %%
for temperature in (3, 0.7, 0.05):
    draws = torch.softmax(torch.tensor(scores) / temperature, dim=1)
    print(temperature, draws.mean(0).numpy().round(2))

# %% [markdown]
# Visits of similar length give similar counts, so the truth has a small factor. DyNeSte comes close
# to it, and the HMM is over twice as variable.

# %%
for name, path in paths.items():
    print(f"{name}: Fano factor {analysis.fano_factor(path, [200]).mean():.2f}")
