"""Studies with no true effect, on which every test should reject 5% of the time."""

import numpy as np
import xarray as xr

from pyrodyn import analysis

N_ENTRIES = 8
LARGER = np.arange(40) >= 10


def labelled(y, dim="recording", **labels):
    return xr.DataArray(y, {name: (dim, values) for name, values in labels.items()}, (dim, "state"))


def noise(rng, count):
    """Entries that share some of their noise."""
    return rng.normal(size=(count, N_ENTRIES)) + 0.5 * rng.normal(size=(count, 1))


def small_noisy_group(rng, **options):
    y = noise(rng, 40) * np.where(LARGER, 1, 2)[:, None]
    return analysis.group_test(labelled(y, group=LARGER), "group", **options)


def large_noisy_group(rng, **options):
    y = noise(rng, 40) * np.where(LARGER, 2, 1)[:, None]
    return analysis.group_test(labelled(y, group=LARGER), "group", **options)


def skewed_values(rng, **options):
    return analysis.group_test(labelled(np.exp(noise(rng, 40)), group=LARGER), "group", **options)


def unequal_runs(rng, **options):
    subject = np.repeat(np.arange(40), np.where(LARGER, 4, 1))
    y = 0.5 * noise(rng, 40)[subject] + noise(rng, len(subject))
    return analysis.group_test(
        labelled(y, subject=subject, group=subject >= 10), "group", **options
    )


def trials(rng, **options):
    subject = np.repeat(np.arange(12), 30)
    y = 0.5 * noise(rng, 12)[subject] + noise(rng, 360)
    values = labelled(y, "trial", subject=subject, group=subject % 2)
    return analysis.group_test(values, "group", **options)


def confounding_covariate(rng, **options):
    age = rng.normal(size=40) + LARGER
    y = noise(rng, 40) * np.where(LARGER, 1, 2)[:, None] + 2 * age[:, None]
    return analysis.group_test(
        labelled(y, group=LARGER, age=age), "group", covariates="age", **options
    )


def missing_values(rng, **options):
    y = noise(rng, 40) * np.where(LARGER, 1, 2)[:, None]
    y[rng.random(y.shape) < 0.15] = np.nan
    return analysis.group_test(labelled(y, group=LARGER), "group", **options)


def three_groups(rng, **options):
    group = np.repeat([0, 1, 2], [10, 15, 25])
    y = noise(rng, 50) * np.array([2, 1.5, 1])[group, None]
    return analysis.group_test(labelled(y, group=group), "group", **options)


def sites_as_blocks(rng, **options):
    site = np.arange(48) // 16
    group = np.arange(48) % 16 < 4 * (site + 1)
    y = (noise(rng, 48) + 3) * (1 + site[:, None])
    return analysis.group_test(
        labelled(y, group=group, site=site), "group", blocks="site", **options
    )


def trait_with_a_fan(rng, **options):
    trait = rng.uniform(size=40)
    y = noise(rng, 40) * (0.3 + 2 * trait[:, None])
    return analysis.trait_test(labelled(y, trait=trait), "trait", **options)


def paired_with_gaps(rng, **options):
    subject, task = np.divmod(np.arange(40), 2)
    y = 3 * noise(rng, 20)[subject] + noise(rng, 40) * (1 + task[:, None])
    y[rng.random(y.shape) < 0.1] = np.nan
    return analysis.paired_test(labelled(y, subject=subject, task=task), "task", **options)


def three_conditions_in_trials(rng, **options):
    cell = np.repeat(np.arange(48), rng.integers(2, 9, 48))
    y = noise(rng, 16)[cell // 3] + noise(rng, 48)[cell] + noise(rng, len(cell))
    values = labelled(y, "trial", subject=cell // 3, task=cell % 3)
    return analysis.paired_test(values, "task", **options)


def evoked_trials_by_cluster(rng, **options):
    subject = np.repeat(np.arange(14), 10)
    y = (rng.normal(size=(14, 30))[subject] + rng.normal(size=(140, 30))).cumsum(axis=1)
    values = labelled(y, "trial", subject=subject).rename(state="time")
    return analysis.evoked_test(values, correction="cluster", **options)


DESIGNS = {
    design.__name__: design
    for design in (
        small_noisy_group,
        large_noisy_group,
        skewed_values,
        unequal_runs,
        trials,
        confounding_covariate,
        missing_values,
        three_groups,
        sites_as_blocks,
        trait_with_a_fan,
        paired_with_gaps,
        three_conditions_in_trials,
        evoked_trials_by_cluster,
    )
}


def family_wise_error(name, n_studies, n_permutations, seed=0):
    rng = np.random.default_rng(seed)
    tests = (DESIGNS[name](rng, n_permutations=n_permutations, seed=i) for i in range(n_studies))
    return np.mean([test["p"].min() <= 0.05 for test in tests])


if __name__ == "__main__":
    from common import in_parallel, show

    jobs = [(name, 1000, 999) for name in DESIGNS]
    for name, rate in zip(DESIGNS, in_parallel(family_wise_error, jobs)):
        show(name.replace("_", " "), family_wise_error=rate)
