"""Where work on the data runs: in this process, or on the workers of a Dask client."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

from pyrodyn._utils.errors import DataWarning, FitWarning, InputError, users_level
from pyrodyn._utils.extras import optional

_ONE_AT_A_TIME = threading.RLock()  # Pyro's handler stack is global to a process


class Executor:
    """Runs tasks here, one after another. A handle is the object itself."""

    remote = False

    def put(self, items: Sequence[Any]) -> list[Any]:
        """Handles for objects that tasks will use repeatedly."""
        return list(items)

    def submit(self, task: Callable[..., Any], handle: Any, *args: Any) -> Any:
        """A handle for `task(object, *args)`."""
        return task(handle, *args)

    def map(self, task: Callable[..., Any], handles: Sequence[Any], *args: Any) -> Iterator[Any]:
        """The results of `task(object, *args)`, in order."""
        return (task(handle, *args) for handle in handles)

    def spread(self, task: Callable[..., Any], items: Sequence[Any], shared: Any) -> Iterator[Any]:
        """The results of `task(item, objects)`, where `objects` are all that `shared` refers to."""
        return (task(item, shared) for item in items)


class _Cluster(Executor):
    """Runs tasks on Dask workers. A handle is a future.

    Objects are submitted as tasks and never scattered, so Dask can recompute what a dead worker
    held.
    """

    remote = True

    def __init__(self, client: Any) -> None:
        self.client = client

    def put(self, items: Sequence[Any]) -> list[Any]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return [self.client.submit(partial(_same, item), pure=False) for item in items]

    def submit(self, task: Callable[..., Any], handle: Any, *args: Any) -> Any:
        return self.client.submit(partial(_alone, task, args), handle, pure=False)

    def map(self, task: Callable[..., Any], handles: Sequence[Any], *args: Any) -> Iterator[Any]:
        futures = self.client.map(partial(_with_warnings, task, args), handles, pure=False)[::-1]
        while futures:
            yield _received(futures.pop())

    def spread(self, task: Callable[..., Any], items: Sequence[Any], shared: Any) -> Iterator[Any]:
        tasks = (partial(_with_warnings, partial(task, item), ()) for item in items)
        futures = [self.client.submit(each, shared, pure=False) for each in tasks]
        return map(_received, futures)


def _same(item: Any) -> Any:
    return item


def _alone(task: Callable[..., Any], args: tuple[Any, ...], item: Any) -> Any:
    with _ONE_AT_A_TIME:
        return task(item, *args)


def _with_warnings(
    task: Callable[..., Any], args: tuple[Any, ...], item: Any
) -> tuple[Any, list[Warning]]:
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", FitWarning)
        result = task(item, *args)
    distinct = {(each.category, str(each.message)): each.message for each in given}
    return result, cast(list[Warning], list(distinct.values()))


def _received(future: Any) -> Any:
    """A task's result, with the warnings that it gave on its worker given again here."""
    result, given = future.result()
    for warning in given:
        warnings.warn(warning, stacklevel=users_level())
    return result


def executor_for(client: Any) -> Executor:
    """The executor for a `client=` argument."""
    if client is None:
        return Executor()
    if not isinstance(client, optional("distributed", "client=", "cluster").Client):
        raise InputError(f"client must be a dask.distributed.Client; got {client!r}.")
    return _Cluster(client)
