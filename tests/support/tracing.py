"""The sites of a fitted recurrent model."""

from pyro import poutine


def traced(fit, x, latent):
    """The model's sites for one sequence, at the fit's parameters and this latent sequence."""
    batch = fit._meet(x)[1].shards[0].whole(0, 0, fit._summary)
    values = fit._posterior.centre() | {"states": latent, "logits": latent}
    return poutine.trace(poutine.condition(fit.model, values)).get_trace(batch).nodes
