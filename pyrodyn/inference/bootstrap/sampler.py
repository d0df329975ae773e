"""`Bootstrap`: fit once, choose the units, and refit under random weights."""

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np
import torch

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.isolation import reseed
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import positive, require_int
from pyrodyn.inference.bootstrap import dependence, units
from pyrodyn.inference.bootstrap.refitting import Refitter
from pyrodyn.inference.bootstrap.units import Units
from pyrodyn.inference.bootstrap.weights import draw_weights
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.mcmc.chains import require_samplable
from pyrodyn.inference.posteriors.draws import Refits
from pyrodyn.inference.posteriors.mean_field import MeanField
from pyrodyn.inference.restarts import Job, Trained
from pyrodyn.inference.vi.natural import CoordinateAscent
from pyrodyn.tracing.trace import Values

_KEY = 2**21  # of the refits, among a checkpoint's restarts and in seeds
_UNSETTLED = 0.1  # the share of refits that may run out of passes without a warning


@dataclass(frozen=True)
class Bootstrap:
    """Pass as ``fit(guide=Bootstrap())`` for intervals that hold after embedding and across people.

    The fit is the usual variational one. Each draw is a refit in which every unit of the data has a
    random weight, so the draws vary as the estimate would over repeated studies. The preparation,
    such as a PCA, is held fixed. It serves the HMM and the Wishart mixture.

    Parameters
    ----------
    n_draws : int
        The number of refits.
    by : str, optional
        The units: ``"subject"`` or another label, ``"recording"`` or ``"block"``. By default they
        are the subjects, or without that label the recordings, if there are eight or more.
        Otherwise they are blocks of time.
    block_length : float, optional
        In seconds, or in prepared samples where there is no rate. It implies ``by="block"``. By
        default a block is a thirtieth of the data, or longer if they are correlated for long.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(300, 2, 2, n_recordings=10).data
    >>> fit = pyrodyn.fit(pyrodyn.HMM(2), data, guide=pyrodyn.Bootstrap(n_draws=20))
    >>> fit.diagnostics["bootstrap"]["by"], fit.diagnostics["bootstrap"]["n_units"]
    ('recording', 10)
    """

    n_draws: int = 100
    by: str | None = None
    block_length: float | None = None
    can_resume: ClassVar[bool] = True  # provisional

    def __post_init__(self) -> None:
        require_int("n_draws", self.n_draws, 4)
        if self.by is not None and not (isinstance(self.by, str) and self.by):
            raise InputError(f"by must be 'block', 'recording' or a label's name; got {self.by!r}.")
        if self.block_length is not None:
            positive("block_length", self.block_length)
            if self.by not in (None, "block"):
                raise InputError(f"block_length has no use with by={self.by!r}. Leave one out.")

    def sample(self, job: Job, checkpoint: Checkpoint, show: bool) -> Trained:
        """Provisional: fit and refit. `pyrodyn.fit` calls this."""
        return _sample(job, self, checkpoint, show)


def _require_suitable(job: Job, n_draws: int) -> None:
    name = type(job.model).__name__
    if not job.structure.summed:
        raise InputError(
            f"Bootstrap cannot serve {name}: each draw would have to train its networks again, and "
            "modes refitted to fixed time courses would look too certain. Leave out guide=, and "
            "test effects across subjects with analysis.group_test."
        )
    require_samplable(job, "Bootstrap", n_draws)
    if job.model.site_roles.grouping == "all":
        raise InputError(
            f"Bootstrap needs a likelihood that adds over recordings, and {name} takes all the "
            "data as one batch. Use guide=pyrodyn.Gibbs()."
        )


def _asked_units(job: Job, options: Bootstrap, people: Units, personal: list[str]) -> Units | None:
    """The units, or None for blocks whose length is to follow from the fit."""
    roles = job.model.site_roles
    can_cut = roles.grouping == "any" and not roles.per_sequence
    if options.by == "block" or options.block_length:
        by_people = False
    else:
        suits = people.number(units.ENOUGH) and not personal
        by_people = bool(options.by) or suits or not can_cut
    if by_people and personal:
        raise InputError(
            f"Each person or recording has values of its own in {listing(personal)}, which a weight "
            f"for a whole {people.kind} would not vary. Use by='block', or a model without them."
        )
    if by_people:
        return people
    if not can_cut:
        raise InputError(
            f"{type(job.model).__name__} takes only whole recordings or segments, so it cannot be "
            "bootstrapped by blocks. Use by='recording' or by='subject'."
        )
    if options.block_length is None:
        return None
    rate = job.batches.samples.timelines[0].rate
    return units.blocks(job.batches, options.block_length * (rate or 1))


def _sample(job: Job, options: Bootstrap, checkpoint: Checkpoint, show: bool) -> Trained:
    _require_suitable(job, options.n_draws)
    batches = job.batches
    people = units.by_label(batches, None if options.by == "block" else options.by)
    personal = units.personal_sites(job.model, list(job.structure.sites), people.kind)
    if chosen := _asked_units(job, options, people, personal):
        units.require_enough(chosen)  # before the time is spent on training

    start = job.run(checkpoint, show)
    model, guide = start.model, cast(MeanField, start.posterior)
    lasting = dependence.dependence_time(batches, model, guide.centre())
    chosen = chosen or units.blocks(batches, units.default_length(batches, lasting, bool(personal)))
    units.require_enough(chosen)
    occupancy = dependence.occupancy(batches, model, guide.centre(), chosen)
    notes = start.notes + units.advice(chosen, people, lasting, occupancy)

    weights = draw_weights(chosen.sizes, options.n_draws, reseed(job.settings.seed, _KEY))
    ascent = CoordinateAscent(model, job.structure, guide, job.probe)
    with progress_bar(None, "Preparing the refits", show, bar_format="{desc}"):
        refitter = Refitter(ascent, batches, chosen, weights)
    draws, passes, settled = _refit(refitter, checkpoint, show)
    refitter.reset()

    if not start.converged:
        notes.append(
            f"The ELBO was still changing after {len(start.history)} passes, so the bootstrap's "
            "draws need not surround the fit. Raise n_epochs."
        )
    if (n_unsettled := settled.count(False)) > _UNSETTLED * options.n_draws:
        notes.append(
            f"{n_unsettled} of the bootstrap's refits were still moving when they stopped, so its "
            "intervals may be too narrow. Some states are poorly determined: try fewer."
        )
    if list(model.networks.parameters()):
        notes.append(
            "The bootstrap holds the networks' weights fixed, which narrows its intervals."
        )
    rate = batches.samples.timelines[0].rate or 1
    found = {
        "by": chosen.kind,
        "n_units": len(chosen.sizes),
        "effective_units": chosen.effective,
        "block_length": float(np.median(chosen.sizes)) / rate if chosen.kind == "block" else None,
        "dependence_time": lasting / rate,
        "shared_passes": refitter.n_shared_passes,
        "passes_per_draw": float(np.mean(passes)),
        "unsettled_draws": n_unsettled,
    }
    by_stretch = torch.as_tensor(weights[:, chosen.owners])
    posterior = Refits(draws, guide.expected(), by_stretch, torch.as_tensor(chosen.starts))
    extras = start.extras | {"guide": "Bootstrap", "bootstrap": found}
    return replace(start, posterior=posterior, notes=notes, extras=extras, sample_stats={})


def _refit(
    refitter: Refitter, checkpoint: Checkpoint, show: bool
) -> tuple[Values, list[int], list[bool]]:
    """(1, draw, ...) values of each site, each refit's passes, and whether it converged."""
    n_draws, centre = len(refitter.weights), refitter.ascent.guide.centre()
    draws = {name: value.new_zeros(1, n_draws, *value.shape) for name, value in centre.items()}
    draws, done = checkpoint.resume(_KEY) or (draws, {"passes": [], "settled": []})
    for index in progress_bar(range(len(done["passes"]), n_draws), "Refitting", show, unit="draw"):
        try:
            refit = refitter.refit(index)
        except torch.linalg.LinAlgError as error:
            raise InputError(
                f"The bootstrap's refit {index + 1} met a singular matrix, as an empty state can "
                "under a vague prior. Use fewer states, or a firmer prior."
            ) from error
        for name, value in refit.values.items():
            draws[name][0, index] = value
        done["passes"].append(refit.n_passes)
        done["settled"].append(refit.converged)
        checkpoint.record(_KEY, draws, done)
    return draws, done["passes"], done["settled"]
