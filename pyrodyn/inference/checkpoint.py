"""Training state on disk, as arrays and JSON, so that an interrupted fit can go on."""

import json
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.files import replacing, require_writable, user_path
from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn.inference import distributed

_INTERVAL = 2.0  # seconds between writes, at least


class Checkpoint:
    """The latest state and history of each restart. With no path, it keeps nothing."""

    def __init__(self, path: Any = None, job: str = "", device: Any = None) -> None:
        self.path, self._job = None if path is None else user_path(path), job
        self._arrays: dict[str, Tensor] = {}
        self._progress: dict[str, Any] = {}
        self._due = 0.0
        if self.path is not None and self.path.is_dir():
            self.path = self.path / "checkpoint.npz"
        if self.path is not None and self.path.exists():
            self._load(self.path, device)

    @staticmethod
    def require_writable(path: Any) -> None:
        """Raise now, rather than after preparing the data, if `path` cannot be written."""
        if path is not None:
            path = user_path(path)
            require_writable(path if path.is_dir() else path.parent)

    def _load(self, path: Path, device: Any) -> None:
        try:
            with np.load(path, allow_pickle=False) as archive:
                notes = json.loads(str(archive["notes"]))
                self._arrays = {
                    k: torch.tensor(archive[k], device=device) for k in archive if k != "notes"
                }
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is not a pyrodyn checkpoint. Delete it or use another path."
            ) from error
        if notes["job"] != self._job:
            raise InputError(
                f"{path} is the checkpoint of a fit with other data or settings. "
                "Run that fit again to finish it, or delete the file."
            )
        self._progress = notes["progress"]

    def resume(self, restart: int) -> tuple[dict[str, Tensor], dict[str, Any]] | None:
        """The saved state and progress of a restart, if it had begun."""
        progress = self._progress.get(str(restart))
        return progress and (strip_prefix(f"{restart}/", self._arrays), progress)

    def record(self, restart: int, state: dict[str, Tensor], progress: dict[str, Any]) -> None:
        """Note the state after a pass, and write it if enough time has gone by."""
        if self.path is not None:
            self._arrays |= prefixed(f"{restart}/", state)
            self._progress[str(restart)] = json.loads(json.dumps(progress))
            if time.monotonic() >= self._due:
                self.write()

    def write(self) -> None:
        """Replace the file. Writing takes at most about a twentieth of the time."""
        if self.path is None or not self._progress or not distributed.is_first():
            return
        began = time.monotonic()
        arrays: Any = {key: tensor.cpu().numpy() for key, tensor in self._arrays.items()}
        notes = json.dumps({"job": self._job, "progress": self._progress})
        with replacing(self.path) as draft, draft.open("wb") as file:
            np.savez(file, notes=notes, **arrays)
        self._due = time.monotonic() + max(_INTERVAL, 20 * (time.monotonic() - began))
