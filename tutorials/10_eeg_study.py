# %% [markdown]
# # 10. An EEG study, from files to a report
#
# **Which network do people enter when they close their eyes?** So far we have modelled one person.
# A study asks about people in general, and that changes what counts as evidence. This tutorial goes
# through a whole analysis: checking the files, fitting one model to everybody, describing its
# states, and testing a difference between two conditions.
#
# ## The data
#
# Eight people each rest for a minute with their eyes open, and for a minute with them closed. The
# recordings are those of Schalk et al. (2004). Fetch them once with
# `pyrodyn.datasets.eegbci(range(1, 9), download=True)`. Otherwise the first line printed will tell
# you that you are looking at a simulation, with the effect built in.

# %%
import itertools
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO

import pyrodyn
from pyrodyn import analysis, observations, plot, prepare
from pyrodyn.textbook import hmm

data = pyrodyn.datasets.eyes_or_simulation(subjects=range(1, 9))
print(pyrodyn.check(data[:4]))
plot.signals(data[0], duration=5)
plot.signals(data[1], duration=5)
plt.show()

# %% [markdown]
# Always check first. `check` lists flat channels, gaps, spikes and recordings that do not match,
# all at once. Then look at the traces, for a model will gladly give a state to a loose electrode.
# Each recording carries *labels*, here `subject` and `task`, which follow it into every result. For
# your own study they come from BIDS file names, or from a table that you give as
# `pyrodyn.read("study/", labels="participants.tsv")`.
#
# ## The model
#
# If we fitted each person separately, one person's state 2 would have nothing to do with another's.
# So we fit a single HMM to all of them. Each recording has its own path, as in the picture, but
# there is only one copy of the boxes.

# %%
plot.graphical_model({"s": ["s[-1]", r"\pi", "A"], "y": ["s", "C"]}, observed=["y"])
plt.show()

# %% [markdown]
# Given the parameters, the recordings are independent, so their log likelihoods add. The conditions
# appear nowhere in the model. That is deliberate. Since the fit never sees the labels, it cannot
# manufacture a difference between them, and we may test the labels afterwards as if the states had
# been given to us.
#
# ## The textbook pair
#
# It would be a mistake simply to join the recordings end to end, since the chain would then run
# from one person into the next. With the textbook program, the right thing is to call it once for
# each recording, with the same parameters, and add up. Here are both ways, for two short pieces of
# two channels, under made-up parameters with one quiet state and one loud one.

# %%
eye = torch.eye(2, dtype=torch.float64)
values = {
    "initial": torch.tensor([0.5, 0.5]).double(),
    "transition": 0.001 + 0.998 * eye,
    "mean": 0 * eye,
    "precision": torch.stack([4 * eye, eye / 4]),
}
fixed = poutine.block(poutine.condition(hmm.model, values), hide=list(values))


def log_likelihood(x):
    return -TraceEnum_ELBO(max_plate_nesting=1).loss(fixed, lambda *_: None, x, 2)


pieces = [
    torch.tensor(r.values[:40, [0, 7]] / r.values[:, [0, 7]].std(0)).double() for r in data[:2]
]
print(
    f"Separately: {sum(map(log_likelihood, pieces)):.1f}; joined: {log_likelihood(torch.cat(pieces)):.1f}"
)

# %% [markdown]
# The totals differ, because joining invents one transition that never happened. With long
# recordings that is a small error. With thousands of short trials, or with many rejected stretches,
# it is not. pyrodyn restarts the chain at every recording, epoch and gap, and lets no filter or
# embedding reach across one.
#
# ## The fast form
#
# People differ in the thickness of their skulls and the fit of their caps, and these differences
# are often larger than anything that changes over time. Left alone, the states would sort people.
# So we put the people in the model. With `Individual`, the states are shared, and each subject sees
# them through a linear map of their own, which is learnt with the states.
#
# Two details protect the comparison of conditions. We standardise by subject, because scaling each
# recording to unit variance would hide that one of them has more alpha. And a subject's recordings
# are equally long, so the map cannot suit one condition better merely because it lasted longer. If
# yours differ, train on `data.crop(0, seconds)`. The pipelines see to both when you give `paired=`.

# %%
steps = [
    prepare.Bandpass(1, 35),
    prepare.Resample(80),
    prepare.Standardize(by="subject"),
    prepare.TimeDelayEmbed(7),
    prepare.PCA(16),
    prepare.Standardize(pooled=True),
]
model = pyrodyn.HMM(3, observations.Individual(by="subject", learn_mean=False))
fit = pyrodyn.fit(model, data, prepare=steps)
print(f"Who was recorded explains {fit.diagnostics['identity']:.0%} of the states")

spectra = analysis.multitaper(data, fit.time_courses(), frequency_range=(2, 35), coherence=False)
alpha_power = analysis.power_maps(spectra, (8, 12))
alpha_state = int(alpha_power.mean(["recording", "channel"]).argmax("state"))
plot.spectra(spectra)
plot.channel_maps(alpha_power)
plt.show()

# %% [markdown]
# A small share for identity means that the states describe moments and not people. The first figure
# gives each state's spectrum. The second shows where its power between 8 and 12 Hz lies, relative
# to the average over time. One state has a peak near 10 Hz, and is strongest at the occipital
# electrodes, O1, Oz and O2. We name that the alpha state from its spectrum, before looking at any
# difference between the conditions.
#
# ## Deriving the test
#
# We have over 70,000 samples, but only eight people, and the claim is about people. So reduce each
# person to one number, the difference $d_i$ in a state's occupancy between their two recordings.
# The usual statistic is the mean over its standard error:
#
# $$t = \frac{\bar{d}}{\mathrm{sd}(d) / \sqrt{n}}$$
#
# Occupancies are bounded and skewed, so we would rather not assume that $t$ has Student's
# distribution. We do not need to. If the condition made no difference, then the two labels within a
# person could be swapped, which would flip the sign of that person's $d_i$. Every pattern of signs
# would be as likely as the one that we saw. There are $2^n$ patterns, so
#
# $$p = \frac{\text{patterns whose } |t| \text{ is at least the observed one}}{2^n}$$
#
# is an exact p-value. But we are testing every state, and each is another chance of a false alarm.
# Some state passes a threshold exactly when the largest one does. So for each pattern we keep only
# the largest $|t|$ over the states, and compare every state with those maxima. That holds the
# chance of any false alarm at the stated level, however the states are correlated.

# %%
occupancy = analysis.summarize(fit.state_paths())["fractional_occupancy"]
differences = occupancy.values[0::2] - occupancy.values[1::2]  # open less closed, for each person


def t_values(d):
    return d.mean(axis=0) / (d.std(axis=0, ddof=1) / np.sqrt(len(d)))


patterns = np.array(list(itertools.product([1, -1], repeat=8)))
maxima = np.array([np.abs(t_values(signs[:, None] * differences)).max() for signs in patterns])
print("By hand: p =", (maxima[:, None] >= np.abs(t_values(differences))).mean(axis=0).round(3))

result = analysis.paired_test(occupancy, conditions="task", pairs="subject")
print(f"The alpha state is {alpha_state}. The effect is {result.attrs['contrast']}.")
print(result[["effect", "t", "p"]].to_pandas().round(3))
plot.by_label(occupancy, "task", result)
plt.show()

# %% [markdown]
# `paired_test` does the same, and also takes covariates and missing values. The effect is negative
# for the alpha state, so there is less of it with the eyes open. Each dot in the figure is a
# recording.
#
# Three cautions apply to any such result. With eight people no p-value can be under 2 in 256,
# however large the effect, so report the effect too. Occupancies sum to one, so a rise in one state
# is a fall in others: that is one finding, and not three. And each condition was its own recording,
# always in the same order, so drift in the electrodes or in alertness is confounded with it.
#
# ## The report
#
# A saved fit holds the preparation, the posterior and the time courses, and opens without the data.
# The report is one page with the figures, every warning, and a paragraph of methods.
# `pipelines.tde_hmm` runs a whole analysis like this one in a single call.

# %%
folder = Path(tempfile.mkdtemp())  # use a folder of your own
fit.save(folder / "eyes.nc")
pyrodyn.report.write(folder / "eyes.html", fit, data)
print(pyrodyn.load(folder / "eyes.nc"))

# %% [markdown]
# ## Exercises
#
# 1. Occupancy can rise because visits are more frequent, or because they are longer. Test the alpha
#    state's `mean_lifetime` and `switching_rate`. Which is it?
# 2. An older remedy is to give every subject the same overall covariance before the fit, with
#    `prepare.AlignCovariances`. Try it by subject and by recording. What does each remove?
#
# ## Solutions
#
# Each effect is eyes open less eyes closed. In the simulation it is negative for lifetime and
# positive for switching rate. So closing the eyes makes visits longer and fewer, and their length
# is what raises the occupancy. Note that we have now looked at three statistics, and corrected each
# only for its own states.

# %%
summary = analysis.summarize(fit.state_paths())
for name in ("mean_lifetime", "switching_rate"):
    tested = analysis.paired_test(summary[name], conditions="task").sel(state=alpha_state)
    print(f"{name}: effect {tested['effect']:.2f}, p {tested['p']:.3f}")

# %% [markdown]
# An overall covariance also says how long was spent in each state. So aligning by subject shrinks
# the differences in occupancy between people, which matters if you compare groups, and leaves those
# within a person. Aligning by recording measures alpha against each recording's own level. That
# shrinks the difference between the conditions as well. What is left of it concerns how alpha is
# spread over time, and no longer how much of it there is.

# %%
pooled = pyrodyn.HMM(3, observations.Gaussian(learn_mean=False))
for unit in ("subject", "recording"):
    aligned = pyrodyn.fit(pooled, data, prepare=[*steps, prepare.AlignCovariances(by=unit)])
    occupancy = analysis.summarize(aligned.state_paths())["fractional_occupancy"]
    effects = analysis.paired_test(occupancy, conditions="task")["effect"].values
    print(f"Aligned by {unit}: the largest effect is {np.abs(effects).max():.2f}")
