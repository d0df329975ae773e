"""Advice on a fit, before and after training."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import entr

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.core import Model, Summary
from pyrodyn.data import Dataset
from pyrodyn.inference.mcmc.slots.sampler import part_with_slots
from pyrodyn.inference.vi.mapped import part_with_maps
from pyrodyn.latents.marginalisation import Moments
from pyrodyn.prepare import AlignCovariances
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.follows import VERDICTS, follows
from pyrodyn.tracing.trace import TracedSite, Values

_OWNED, _OWNED_AMONG_FEW = 0.5, 0.8  # shares of a state that make it one recording's or person's
_MUCH_IDENTITY = 0.25
_ONE_CHANNEL = 0.7  # of a state's excess power
_LOUD = 4  # times the other states' power
_RARE = 0.02
_DOMINANT = 0.8
_STAYS = 0.95
_OF_DYNAMICS = {"state_2", "age", "logit_weight"}  # axes of sites that describe no samples
_DISTINCT = 3  # times the squared distance between modes that chance would give
_ALIGN = "Add prepare.AlignCovariances() as the last step."
_ALIGNED_ALREADY = "Use fewer components (prepare.PCA), or fewer states."
_ALWAYS_CHECKED = ("one channel", "a few outliers", "one recording or person")
_REMEDIES = {
    "one channel": "Look at that channel; if it is faulty, read with exclude=.",
    "a few outliers": "Mark them as gaps, or use observations.StudentT.",
    **dict.fromkeys(
        VERDICTS.values(),
        "Clean the data of that, mark it as gaps, or leave the state out of claims.",
    ),
    "a phase of a rhythm": "Its visits are cycles of one unbroken rhythm, and not bursts.",
    "tied to a site": "Give the site as blocks= in group tests, and fit observations.Individual.",
}


def parameters_per_state(model: Model, values: Values) -> int:
    """How many free numbers describe the samples of one state."""
    count = 0
    for name, value in values.items():
        shape, axes = value.shape, model.site_roles.dims[name]
        if axes[:1] == ("state",) and not _OF_DYNAMICS & set(axes):
            symmetric = axes[1:] == ("channel", "channel_2")
            count += shape[1] * (shape[1] + 1) // 2 if symmetric else shape[1:].numel()
    return count


def size_advice(sites: dict[str, TracedSite], model: Model, n_samples: int) -> list[str]:
    """A warning if a state has more parameters than it can expect samples."""
    count = parameters_per_state(model, {name: site.value for name, site in sites.items()})
    if count <= n_samples / model.n_states:
        return []
    return [
        f"Each state has {count} parameters against about {n_samples // model.n_states} samples, so the "
        "states may differ from run to run. Use fewer states, or fewer channels (prepare.PCA)."
    ]


def _powers(
    preparation: Preparation, samples: Samples, data: Summary, moments: Moments
) -> tuple[np.ndarray, list[str]]:
    """Each state's mean square about the data's mean in each channel, and the channels' names."""
    means, covariances = moments
    offsets = means - data.mean if means.any() else means
    second = (covariances + offsets[:, :, None] * offsets[:, None]).cpu().numpy()
    try:
        matrix, n_lags = preparation.to_lagged_channels()
    except InputError:
        return np.einsum("kcc->kc", second), samples.channels
    powers = np.stack([np.sum(matrix @ own * matrix, axis=1) for own in second])
    return powers.reshape(len(second), n_lags, -1).mean(axis=1), preparation.channels


def usage(
    model: Model,
    preparation: Preparation,
    data: Dataset,
    samples: Samples,
    summary: Summary,
    decoded: Decoded,
    moments: Moments,
) -> tuple[dict[str, object], list[str]]:
    """What each state stands for, and warnings about those that are not dynamics of the brain."""
    mixes, followed = model.latents.mixes, follows(decoded, data, samples, summary)
    powers, channels = _powers(preparation, samples, summary, moments)
    has_spares = part_with_slots(model) is not None  # it is meant to leave some states unused
    is_aligned = part_with_maps(model) is not None
    is_aligned |= any(isinstance(step, AlignCovariances) for step in preparation.steps)
    n_states, noun = len(powers), "mode" if mixes else "state"
    recordings = [i for i in range(len(decoded.timelines)) if decoded.rows[i + 1] > decoded.rows[i]]
    timelines = [decoded.timelines[i] for i in recordings]
    visits = np.array([np.bincount(decoded.array(i, 1), minlength=n_states) for i in recordings])
    weights = np.array([decoded.array(i, 0).sum(axis=0, dtype=float) for i in recordings])
    occupancy = weights.sum(axis=0) / visits.sum()
    slight = occupancy < (0.02 if mixes else 0.5) / n_states  # a real mode may never be the largest
    is_dead = (visits.sum(axis=0) == 0) & slight

    by_recording = pd.DataFrame(weights, [f"recording {t.name}" for t in timelines])
    people = [
        f"subject {t.labels['subject']}" if "subject" in t.labels else f"recording {t.name}"
        for t in timelines
    ]
    by_person = by_recording.groupby(people, sort=False).sum()
    verdicts: list[tuple[str, str]] = []
    for k in range(n_states):
        others = powers[~is_dead & (np.arange(n_states) != k)]
        if is_dead[k] or not len(others):
            verdicts.append(("unused" if is_dead[k] else "ordinary", ""))
            continue
        ratios = powers[k] / np.maximum(np.median(others, axis=0), 1e-300)
        verdicts.append(
            followed.verdicts.get(k)
            or _one_channel(ratios, channels)
            or _outliers(ratios, occupancy[k], n_states)
            or _owner(by_recording, k, "one recording")
            or _owner(by_person, k, "one person")
            or ("ordinary", "")
        )
    identity = _identity(by_person.to_numpy())
    remedy = _ALIGNED_ALREADY if is_aligned else _ALIGN
    notes = _verdict_notes(verdicts, noun, remedy, has_spares)
    if identity > _MUCH_IDENTITY and len(by_person) > 2:
        notes.append(
            f"Who or what was recorded explains {identity:.0%} of the {noun}s' entropy, so they "
            f"partly tell people apart. {remedy}"
        )
    n_rivals = n_states if mixes else np.sum(~is_dead)  # unused states have their own warning
    if n_rivals > 1 and occupancy.max() > (_DOMINANT if mixes else _STAYS):
        notes.append(
            f"{noun.capitalize()} {occupancy.argmax()} dominates, with a mean weight of "
            f"{occupancy.max():.2f}, so the others describe rare events. Look for artefacts, or use "
            f"fewer {noun}s or dimensions."
        )
    stays = visits.max(axis=1) > _STAYS * visits.sum(axis=1)
    staying = [t.name for t, stay in zip(timelines, stays) if stay]
    if staying and visits.sum(axis=0).max() <= _STAYS * visits.sum():
        which = "Most" if 2 * len(staying) > len(timelines) else "Some"
        notes.append(
            f"{which} recordings stay in one state ({listing(staying)}), so the states tell "
            f"recordings apart rather than moments in time. {remedy} Or try "
            "fewer dimensions (prepare.PCA) or, in source space, prepare.AlignSigns()."
        )
    return {
        "occupancy": occupancy.tolist(),
        "dead_states": np.flatnonzero(is_dead).tolist(),
        "states": [{"verdict": verdict, "detail": detail} for verdict, detail in verdicts],
        "follows": followed.figures,
        "checked": [*_ALWAYS_CHECKED, *followed.checked],
        "identity": identity,
        "one_state_recordings": staying if n_states > 1 else [],
    }, notes


def _one_channel(ratios: np.ndarray, channels: list[str]) -> tuple[str, str] | None:
    """`ratios` compare a state's power in each channel with the other states'."""
    excess, top = np.maximum(ratios - 1, 0), ratios.argmax()
    if len(ratios) < 4 or ratios[top] < _LOUD or excess[top] < _ONE_CHANNEL * excess.sum():
        return None
    return "one channel", f"the power of {channels[top]!r} is {ratios[top]:.0f} times the usual"


def _outliers(ratios: np.ndarray, occupancy: float, n_states: int) -> tuple[str, str] | None:
    if occupancy > min(_RARE, 0.2 / n_states) or ratios.mean() < _LOUD:
        return None
    detail = f"{occupancy:.2%} of the time, at {ratios.mean():.0f} times the usual power"
    return "a few outliers", detail


def _owner(weights: pd.DataFrame, state: int, verdict: str) -> tuple[str, str] | None:
    """The recording or person that holds far more of a state than of the samples, if any."""
    if len(weights) < 2:
        return None
    share = weights[state] / weights[state].sum()
    expected = weights.sum(axis=1) / weights.sum().sum()
    excess = (share - expected) / (1 - expected)
    if not excess.max() > (_OWNED if len(weights) > 3 else _OWNED_AMONG_FEW):
        return None
    return verdict, f"{share[excess.idxmax()]:.0%} of it is in {excess.idxmax()}"


def _identity(weights: np.ndarray) -> float:
    """The mutual information of person and state, as a share of the states' entropy."""
    joint = weights.clip(min=0) / weights.sum()
    states, people, both = (entr(p).sum() for p in (joint.sum(axis=0), joint.sum(axis=1), joint))
    return float(np.clip((states + people - both) / states, 0, 1)) if states > 1e-6 else 0.0


def _verdict_notes(
    verdicts: list[tuple[str, str]], noun: str, for_people: str, has_spares: bool
) -> list[str]:
    notes = []
    dead = [k for k, (verdict, _) in enumerate(verdicts) if verdict == "unused"]
    if dead and not has_spares:
        notes.append(
            f"No sample is in state {listing(dead, 20)}. Parameters there reflect the prior, not "
            f"the data, and statistics are NaN. Consider fewer {noun}s."
        )
    remedies = {
        "one person": for_people,
        "one recording": f"Look at it for artefacts. {for_people}",
    }
    for kind, remedy in (remedies | _REMEDIES).items():
        found = [
            f"{noun.capitalize()} {k} is {verdict}: {detail}."
            for k, (verdict, detail) in enumerate(verdicts)
            if verdict == kind
        ]
        if found:
            notes.append(" ".join([*found, remedy]))
    return notes


def weak_modes(
    decoded: Decoded, means: np.ndarray, covariances: np.ndarray, n_parameters: int
) -> tuple[list[int], list[str]]:
    """The modes that the data cannot tell from another, and a warning about them.

    Estimating modes is like regressing the samples' moments on the mixing coefficients. That gives
    the distance at which two equal modes would be found by chance, if each has `n_parameters`.
    """
    n_modes = len(means)
    courses = (decoded.array(i, 0).astype(float) for i in range(len(decoded.timelines)))
    errors = np.linalg.inv(sum((alpha.T @ alpha for alpha in courses), 1e-6 * np.eye(n_modes)))
    ratios = {}
    for j, k in itertools.combinations(range(n_modes), 2):
        precision, gap = np.linalg.pinv((covariances[j] + covariances[k]) / 2), means[j] - means[k]
        relative = precision @ (covariances[j] - covariances[k])
        distance = np.sum(relative * relative.T) + 2 * gap @ precision @ gap
        by_chance = 2 * n_parameters * (errors[j, j] + errors[k, k] - 2 * errors[j, k])
        ratios[j, k] = distance / by_chance
    pairs: list[tuple[int, int]] = []
    # Each mode joins one pair at most, since a copy blurs its twin's other distances too.
    for pair in sorted(ratios, key=ratios.__getitem__):
        if ratios[pair] < _DISTINCT and not any({*pair} & {*other} for other in pairs):
            pairs.append(pair)
    if not pairs:
        return [], []
    note = (
        f"Modes {listing(f'{j} and {k}' for j, k in pairs)} are weakly identified: they differ by "
        "little more than sampling error. One may be a copy that hides a lost mode. Use fewer modes "
        "or more data, and check with pyrodyn.reproducibility."
    )
    return sorted({mode for pair in pairs for mode in pair}), [note]
