"""Passes until convergence, for any trainer, with checkpoints and recovery from divergence."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch

from pyrodyn._utils.isolation import reseed
from pyrodyn._utils.progress import progress_bar
from pyrodyn.inference.checkpoint import Checkpoint

DIVERGENCE = (FloatingPointError, torch.linalg.LinAlgError)
_ROUNDING = 1e-6  # of the ELBO's size: a smaller fall is rounding at the optimum


@dataclass
class Progress:
    """How far one run has come."""

    start: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    converged: bool = False
    stopped: bool = False


def run(
    trainer: Any,
    progress: Progress,
    n_epochs: int,
    key: tuple[int, ...],
    checkpoint: Checkpoint,
    label: str | None,
    last: bool = True,
) -> None:
    """Train up to pass `n_epochs`. Each pass is seeded by `key`, (seed, restart), and its number."""
    history, good = progress.history, trainer.state()
    bar = progress_bar(
        None, label or "", label is not None, 0, total=n_epochs, initial=len(history), unit="pass"
    )
    with bar:
        while len(history) < n_epochs and not progress.stopped:
            epoch = len(history)
            try:
                row = trainer.step(epoch, reseed(*key, progress.start, epoch, len(progress.notes)))
                if not math.isfinite(row["elbo"]):
                    raise FloatingPointError("the ELBO was not finite")
            except DIVERGENCE as error:
                trainer.restore(good)
                progress.stopped = not trainer.retreat()
                if progress.stopped and not history:
                    raise
                then = "stopped there" if progress.stopped else "halved the learning rate"
                progress.notes.append(
                    f"Training diverged in pass {epoch + 1} ({str(error).splitlines()[0][:80]}). "
                    f"It stepped back to the last finite parameters and {then}."
                )
                continue
            fall = history[-1]["elbo"] - row["elbo"] if history and trainer.monotone else 0
            if 0 < fall <= _ROUNDING * abs(row["elbo"]) + trainer.tolerance and trainer.tolerance:
                trainer.restore(good)
                progress.converged = True
            else:
                history.append(row)
                good = trainer.state()
                elbos = [past["elbo"] for past in history]
                progress.converged = trainer.converged(elbos, last and len(history) == n_epochs)
            progress.stopped = progress.converged
            checkpoint.record(key[1], good, vars(progress))
            bar.set_postfix_str(f"ELBO {row['elbo']:.7g}", refresh=False)
            bar.update()
