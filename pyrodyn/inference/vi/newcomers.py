"""Fit the effects of new people, with everything that people share held as it was trained."""

from typing import cast

import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.progress import progress_bar
from pyrodyn.core import Model, ModelTrace
from pyrodyn.inference.batches import Batches
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.posteriors.adapted import Adapted, RowFactor
from pyrodyn.inference.posteriors.draws import Posterior
from pyrodyn.inference.posteriors.mean_field import Held, MeanField
from pyrodyn.inference.posteriors.point_factor import typical
from pyrodyn.inference.vi.mapped import first_maps, is_creeping, part_with_maps
from pyrodyn.inference.vi.natural import CoordinateAscent
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.trace import Values

_MOST_PASSES = 50
_LEVEL = 1e-4  # nats a sample


def adapted(
    model: Model, trained: Posterior, rows: dict[str, Tensor], batches: Batches, occupancy: Tensor
) -> Adapted:
    """Coordinate ascent on the sites in `rows`, which is as for `Adapted`.

    `occupancy` has the states' shares of the training data.
    """
    # A recurrent model's newcomers are fitted under the HMM from which its own training started.
    summed = cast(Model, model.training.warm_start(model))
    batches, probe = batches.of(batches.samples, summed), batches.probes()[0]
    structure = Structure.of(summed, probe, trusted=not has_users_code(summed))
    if not structure.summed:
        raise InputError(f"The states must sum out for new people to get their own {list(rows)}.")
    shared = {name: value for name, value in trained.expected().items() if name not in rows}
    trace = ModelTrace(summed, probe, shared, typical)
    structure.sites = {site.name: site for site in trace.of("global")}

    start = {name: trace.sites[name].value for name in rows if name not in structure.conjugate}
    if (part := part_with_maps(summed)) is not None:
        start = {name: torch.zeros_like(value) for name, value in start.items()}
        start |= first_maps(part, batches, probe.data, _overall(summed, trace, occupancy))
    factors = structure.guide(False, structure.matching(start)).factors
    held = {name: Held(value) for name, value in shared.items() if name in factors}
    guide = MeanField(factors | held)  # type: ignore[arg-type]
    posterior = Adapted(trained, rows, {name: cast(RowFactor, factors[name]) for name in rows})
    ascent = CoordinateAscent(summed, structure, guide, probe)

    def values() -> Values:
        """The guide's, but for the people who were trained on."""
        known = posterior.centre()
        return guide.expected() | {name: known[name] for name in rows}

    if part is not None:
        sharp = guide.factors
        for blurred in part.map_updates(probe.data).blurred(trace.values("global", "derived")):
            guide.factors = sharp | {name: Held(value) for name, value in blurred.items()}  # type: ignore[assignment]
            ascent.update(ascent.objective.likelihood(batches, values()))
        guide.factors = sharp
    elbos: list[float] = []
    for turn in progress_bar(range(_MOST_PASSES), "Adapting", delay=3, unit="pass"):
        likelihood = ascent.objective.likelihood(batches, values())
        ascent.update(likelihood, measure_curvature=turn == 0)
        elbos.append(ascent.elbo(likelihood))
        if (turn and abs(elbos[-1] - elbos[-2]) < _LEVEL * batches.n_rows) or is_creeping(elbos):
            break
    if ascent.free.factors:
        ascent.finish(likelihood)  # which gives those factors their spread
    return posterior


def _overall(model: Model, trace: ModelTrace, occupancy: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a typical person's samples, over all the shared states."""
    values = {name: value.detach() for name, value in trace.values("global").items()}
    means, covariances = model.latents.moments(model, values, trace.batch)  # type: ignore[misc]
    centre = occupancy @ means
    spread = covariances + (means - centre)[:, :, None] * (means - centre)[:, None]
    return centre, torch.einsum("k,kab->ab", occupancy, spread)
