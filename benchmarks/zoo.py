"""Driven transitions, explicit durations and M-DyNeMo. Arguments choose among the functions below."""

import sys

import numpy as np
import xarray as xr
from common import DATA, alone, in_parallel, pass_times, peak_gb, show, timed
from scipy.special import softmax

import pyrodyn
from pyrodyn import HMM, analysis, dynamics, observations, prepare, simulate
from pyrodyn.data.surrogates import surrogate

ZERO_MEAN = observations.Gaussian(learn_mean=False)


def driven_intervals(gap, seed):
    """The share of 12 true effects inside their 90% intervals, for three states `gap` apart."""
    rng, eye = np.random.default_rng(seed), np.eye(3)
    u = np.column_stack(
        [
            np.sin(2 * np.pi * np.arange(3000) / 50) + 0.1 * rng.normal(size=3000),
            rng.normal(size=3000),
        ]
    )
    effect = 0.7 * rng.normal(size=(3, 3, 2)) * (1 - eye)[..., None]
    ends, path = softmax(3 * eye + np.einsum("jkc,tc->tjk", effect, u), 2).cumsum(2), [0]
    for own in ends[1:]:
        path.append(int(np.searchsorted(own[path[-1]], rng.random())))
    x = gap / 2**0.5 * eye[path] + rng.normal(size=(3000, 3))
    data = pyrodyn.read(x, covariates={"wave": u[:, 0], "noise": u[:, 1]})
    fit = pyrodyn.fit(
        HMM(3, dynamics=dynamics.Driven(["wave", "noise"])), data, seed=seed, progress=False
    )
    draws = xr.DataArray(
        [fit._labeller.complete(fit._posterior.draw())["effect"].numpy() for _ in range(100)],
        dims=("draw", "state", "state_2", "covariate"),
    )
    draws = analysis.relabel(draws, analysis.match_states(np.array(path), fit.state_paths()))
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    return np.mean(((lower < effect) & (effect < upper))[eye == 0])


def driven():
    for name, gap, count in (("separate", 8.0, 60), ("2 apart", 2.0, 30)):
        covered = list(in_parallel(driven_intervals, [(gap, seed) for seed in range(count)]))
        show(f"Driven, {name}", coverage=np.mean(covered), error=np.std(covered) / count**0.5)


PARTS = {
    "Markov": dynamics.Markov(),
    "SemiMarkov": dynamics.SemiMarkov(),
    "Driven": dynamics.Driven("u"),
}


def large(n_samples, n_recordings):
    truth = simulate.markov(n_samples, 8, 80, n_recordings=n_recordings)
    arrays = [recording.values.astype(np.float32) for recording in truth.data]
    data = pyrodyn.read(arrays, covariates={"u": np.sin(np.arange(n_samples) / 8)})
    return data, {"init": {"covariance": truth.covariances}, "tolerance": 0}


def memory(name, n_samples):
    data, options = large(n_samples, 1)
    pyrodyn.fit(
        HMM(8, ZERO_MEAN, dynamics=PARTS[name]), data, n_epochs=2, progress=False, **options
    )
    return peak_gb()


def passes():
    """80 channels, 8 separate states and 200,000 samples: the best of three alternating medians."""
    data, options = large(25_000, 8)
    seconds = {name: [] for name in PARTS}
    for _ in range(3):
        for name, part in PARTS.items():
            clock = pass_times(HMM(8, ZERO_MEAN, dynamics=part), data, n_epochs=8, **options)[1]
            seconds[name].append(np.median(np.diff(clock)[1:]))
    show("A pass", **{name: min(own) for name, own in seconds.items()})
    show(
        "In plain passes",
        **{name: min(own) / min(seconds["Markov"]) for name, own in seconds.items()},
    )


def peaks():
    for name in PARTS:
        show(
            name,
            peak_gb_at_100_200_400_thousand=[alone(memory, name, n * 100_000) for n in (1, 2, 4)],
        )


def two_chains(seed):
    power, correlation = simulate.two_chains(n_recordings=2, seed=seed)
    options = {"seed": seed, "progress": False}
    fit, seconds = timed(
        pyrodyn.fit, pyrodyn.MDyNeMo(5, observation=ZERO_MEAN), power.data[0], **options
    )
    single = pyrodyn.fit(pyrodyn.DyNeMo(5, ZERO_MEAN), power.data[0], **options)
    test = list(power.data[1].values[:3200].reshape(8, 400, -1))
    scores = [each.score(test) for each in (fit, single)]
    return {
        "power_dice": analysis.dice(power.state_paths[0], fit.state_paths(kind="power")),
        "correlation_dice": analysis.dice(
            correlation.state_paths[0], fit.state_paths(kind="correlation")
        ),
        "gain_per_sample_over_dynemo": scores[0].per_sample - scores[1].per_sample,
        "dynemos_bias_per_sample": scores[1].bias / 3200,
        "seconds": seconds,
    }


def mdynemo():
    rows = list(in_parallel(two_chains, [(seed,) for seed in range(10, 15)]))
    show("M-DyNeMo", **{name: np.array([row[name] for row in rows]) for name in rows[0]})


def embedded(n_components):
    return [
        prepare.Bandpass(1, 45),
        prepare.Standardize(),
        prepare.TimeDelayEmbed(11),
        prepare.PCA(n_components),
    ]


def motor():
    """Does movement drive the transitions? Train on one run and test on the other, both ways."""
    data = pyrodyn.read(
        [DATA / "eegmmidb" / f"S001R0{run}.edf" for run in (3, 7)], covariates=["T1", "T2"]
    )
    moving = [(r.covariates["T1"] | r.covariates["T2"]).values for r in data]
    for name, shift in (("as it was", 0), ("2 s late", 320), ("7 s late", 1120)):
        runs = pyrodyn.read(data, covariates=[{"moving": np.roll(own, shift)} for own in moving])
        for train, test in ((runs[:1], runs[1:]), (runs[1:], runs[:1])):
            plain = pyrodyn.fit(HMM(6, ZERO_MEAN), train, prepare=embedded(20), progress=False)
            model = HMM(6, ZERO_MEAN, dynamics=dynamics.Driven("moving"))
            driven = pyrodyn.fit(model, train, init=plain, progress=False)
            table = pyrodyn.compare({"plain": plain, "driven": driven}, test, scale="prepared")
            shares = analysis.contrast(driven.transitions(), 1, 0)["stationary"]
            show(
                f"Task {name}",
                gain=table["log_likelihood"]["driven"] - table["log_likelihood"]["plain"],
                error=table["difference_se"].max(),
                largest_change_in_occupancy=shares.values[:3, np.abs(shares.values[0]).argmax()],
            )


def lifetimes():
    """Are EEG lifetimes geometric? Eight people at rest, six to train on; and stationary surrogates."""
    data = pyrodyn.read(DATA / "eegmat" / "Subject*_1.edf", pattern="Subject{subject}_*")
    steps = [
        prepare.Bandpass(1, 45),
        prepare.Resample(100),
        prepare.Standardize(),
        prepare.TimeDelayEmbed(15),
        prepare.PCA(40),
        prepare.AlignCovariances(),
    ]
    for name, study in (("EEG", data), ("Surrogates", surrogate(data, "phase", [0]))):
        train, test = study.split(0.25)
        plain = pyrodyn.fit(HMM(6, ZERO_MEAN), train, prepare=steps, progress=False)
        semi = pyrodyn.fit(
            HMM(6, ZERO_MEAN, dynamics=dynamics.SemiMarkov()), train, init=plain, progress=False
        )
        table = pyrodyn.compare({"plain": plain, "semi": semi}, test, scale="prepared")
        duration = semi.parameters["duration"]
        show(
            name,
            gain=table["log_likelihood"]["semi"] - table["log_likelihood"]["plain"],
            error=table["difference_se"].max(),
            n_samples=table.attrs["n_samples"],
            mean_duration=semi.parameters["mean_duration"].values,
            commonest_duration=duration[:, :-1].idxmax("length").values.tolist(),
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["passes", "peaks", "driven", "mdynemo", "motor", "lifetimes"]:
        globals()[name]()
