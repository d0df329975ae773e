"""How often 90% bootstrap intervals hold the fit to a very large study, and what they cost.

python benchmarks/bootstrap.py [studies in each case] [first seed] [draws]

Coverage is measured with 19 draws by default, whose range is a 90% interval, and cost with 100.
"""

import sys
import time
from functools import cache
from typing import NamedTuple

import numpy as np
from common import in_parallel, show
from scipy.signal import lfilter

import pyrodyn
from pyrodyn import analysis, prepare, simulate

RATE = 100.0
LARGER = 30  # the study that stands for the truth is this many times the size
PATTERNS = np.array([[1.0, 0.6, 0.0], [0.0, 0.6, 1.0]])
STATISTICS = ("fractional_occupancy", "mean_lifetime", "switching_rate")
ZERO_MEAN = pyrodyn.observations.Gaussian(learn_mean=False)


class Case(NamedTuple):
    n_people: int
    n_samples: int
    amplitude: float = 2.0
    n_components: int = 0
    window: int = 0


CASES = {
    "one recording, PCA": Case(1, 10_000, n_components=8),
    "one recording, weak states": Case(1, 10_000, amplitude=0.9),
    "20 people who differ": Case(20, 600),
    "8 people who differ": Case(8, 1200),
    "Wishart mixture, 20 people": Case(20, 600, window=15),
}


def person(case, n_samples, rng):
    """Two networks that take turns to oscillate, over red noise. Visits last about half a second."""
    spread = 0.0 if case.n_people == 1 else 1.0
    lifetimes = np.array([40, 60]) * np.exp(0.3 * spread * rng.normal(size=2))
    states = (np.arange(n_samples // 5) + rng.integers(2)) % 2
    lengths = np.ceil(rng.gamma(2, lifetimes[states] / 2)).astype(int)
    path = np.repeat(states, lengths)[300 : 300 + n_samples]
    x = lfilter([0.87], [1, -0.5], rng.normal(size=(n_samples, 3)), axis=0)
    for state, hertz in enumerate(np.array([10, 20]) + spread * rng.normal(size=2)):
        poles = [1, -1.8 * np.cos(2 * np.pi * hertz / RATE), 0.81]
        wave = lfilter([0.4], poles, rng.normal(size=n_samples))
        pattern = case.amplitude * (PATTERNS[state] + 0.15 * spread * rng.normal(size=3))
        x += np.outer(wave * (path == state), pattern)
    return pyrodyn.Recording(x, sampling_frequency=RATE, name=f"person-{rng.integers(2**62)}")


@cache
def study(case, seed, times=1):
    rng = np.random.default_rng([seed, times])
    if case.n_people == 1:
        return pyrodyn.Dataset([person(case, times * case.n_samples, rng)])
    return pyrodyn.Dataset(
        [person(case, case.n_samples, rng) for _ in range(times * case.n_people)]
    )


def fitted(case, data, **options):
    model = pyrodyn.WishartMixture(2, case.window) if case.window else pyrodyn.HMM(2, ZERO_MEAN)
    steps = [prepare.TimeDelayEmbed(5)]
    steps += [prepare.PCA(case.n_components)] if case.n_components else []
    steps = None if "init" in options else steps  # an earlier fit brings its preparation
    return pyrodyn.fit(model, data, prepare=steps, progress=False, **options)


def order(fit):
    """The states, with the one that is strong in the first channel first."""
    return np.argsort(-fit.channel_covariances().values[:, 0, 0])


def parameters(values, states):
    """The distinct entries of the covariances, and the probabilities of staying or of each state."""
    values = {name: value.numpy() for name, value in values.items()}
    covariances = np.linalg.inv(values["precision"][states])
    found = {"covariance": covariances[:, *np.triu_indices(covariances.shape[1])].ravel()}
    if "transition" in values:
        return found | {"transition": np.diag(values["transition"])[states]}
    return found | {"transition": values["weights"][states[:1]]}


def estimates(fit):
    summary, states = analysis.summarize(fit.state_paths()).mean("recording"), order(fit)
    found = {name: summary[name].values[states] for name in STATISTICS}
    return found | parameters(fit._posterior.centre(), states)


@cache
def shared_truth(case, seed):
    return estimates(fitted(case, study(case, seed, LARGER), tolerance=1e-7))


def covered(draws, truth):
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    return np.mean((lower <= truth) & (truth <= upper))


def parameters_covered(draws, states, truth):
    each = [parameters(values, states) for values in draws]
    return {name: covered([own[name] for own in each], truth[name]) for name in each[0]}


def path_statistics(paths, states):
    """(statistic, draw, state) for one recording's (draw, time) paths, as `summarize` has them."""
    active = (paths[:, :, None] == states).astype(int)
    samples, visits = active.sum(1), (np.diff(active, axis=1, prepend=0) == 1).sum(1)
    length = paths.shape[1]
    return [samples / length, samples / np.maximum(visits, 1) / RATE, visits * RATE / length]


def trial(name, seed, first_seed, n_draws):
    """The shares of the bootstrap's and the variational posterior's intervals that hold the truth."""
    case = CASES[name]
    data = study(case, seed)
    fit = fitted(case, data, guide=pyrodyn.Bootstrap(n_draws), seed=seed)
    plain = fitted(case, data, init=fit)
    if case.n_components:  # the large study is prepared with this one's components
        truth = estimates(fitted(case, study(case, first_seed, LARGER), init=plain))
    else:
        truth = shared_truth(case, first_seed)
    states, summary = order(fit), fit.population_summary()
    ours = parameters_covered(fit._posterior.spaced(n_draws), states, truth)
    ours |= {n: covered(summary[f"{n}_draws"].values[:, states], truth[n]) for n in STATISTICS}

    usual = parameters_covered([plain._posterior.draw() for _ in range(100)], states, truth)
    paths = [path.values[:, path.values[0] >= 0] for path in plain.sample_paths(n_paths=19)]
    means = np.mean([path_statistics(own, states) for own in paths], axis=0)
    usual |= {name: covered(draws, truth[name]) for name, draws in zip(STATISTICS, means)}
    return ours, usual


def cost(label, run):
    """Processor time with 100 draws, in plain fits."""
    seconds = []
    for guide in (None, None, pyrodyn.Bootstrap(100)):  # the first loads the kernels
        start = time.process_time()
        fit = run(guide)
        seconds.append(time.process_time() - start)
    used = fit.diagnostics["bootstrap"]
    passes = {name: used[name] for name in ("shared_passes", "passes_per_draw")}
    return label, {"fits": seconds[2] / seconds[1], "fit_seconds": seconds[1], **passes}


def cost_of(name, seed):
    if name in CASES:
        return cost(name, lambda guide: fitted(CASES[name], study(CASES[name], seed), guide=guide))
    data = simulate.oscillating_networks(5000, 6, 12, n_recordings=12, seed=seed).data
    steps = [prepare.TimeDelayEmbed(7), prepare.PCA(30), prepare.Standardize()]
    model, options = pyrodyn.HMM(6, ZERO_MEAN), {"prepare": steps, "progress": False}
    return cost(name, lambda guide: pyrodyn.fit(model, data, guide=guide, **options))


if __name__ == "__main__":
    n_studies = int(sys.argv[1]) if sys.argv[1:] else 10
    first = int(sys.argv[2]) if sys.argv[2:] else 1000
    n_draws = int(sys.argv[3]) if sys.argv[3:] else 19
    jobs = [(name, first + i, first, n_draws) for name in CASES for i in range(n_studies)]
    results = list(in_parallel(trial, jobs))
    for name in (*CASES, "all cases"):
        own = [result for job, result in zip(jobs, results) if name in (job[0], "all cases")]
        for way, rows in zip(("bootstrap", "variational"), zip(*own)):
            show(f"{name}, {way}", **{key: np.mean([row[key] for row in rows]) for key in rows[0]})
    names = ["6 states, 30 components, 60,000 samples", *list(CASES)[:3]]
    for label, figures in in_parallel(cost_of, [(name, first) for name in names]):
        show(f"Cost, {label}", **figures)
