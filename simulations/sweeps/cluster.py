"""Running a sweep's tasks on a Dask cluster.

joblib's Dask backend waits for ever on a task whose worker died, so this speaks to Dask itself.
"""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from ...common.errors import FedcpError, InputError

__all__ = ["Mapper", "on_cluster"]

# Yields function(shared, *task) for each task, in order.
Mapper = Callable[[Callable[..., Any], Any, Iterator[tuple[Any, ...]]], Iterator[Any]]


@contextmanager
def on_cluster(address: str) -> Iterator[Mapper]:
    """Connect to a scheduler whose workers all have this release of fedcp."""
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise FedcpError(
            "a scheduler needs Dask. Install the extra fedcp[dask]: in fedcp's source folder, "
            'pip install ".[dask]"'
        ) from None
    if not isinstance(address, str) or not address.strip():  # Dask would start its own cluster
        raise InputError(f"scheduler must be an address such as HOST:8786, not {address!r:.80}")
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address!r:.80}: {error}") from None
    with client:
        _check_workers(client)
        try:
            yield partial(_results, client)
        except (KilledWorker, CancelledError, CommClosedError) as error:
            raise FedcpError(
                f"the cluster lost a worker or its scheduler ({type(error).__name__}). "
                "Finished runs are saved; run the sweep again to resume"
            ) from None


def _check_workers(client: Any) -> None:
    ours = version("fedcp")
    try:
        found = set(client.run(version, "fedcp").values())
    except PackageNotFoundError:
        found = {"none"}
    if not found:
        raise FedcpError(
            "the Dask scheduler has no worker yet; start one with: dask worker ADDRESS"
        )
    if others := found - {ours}:
        raise FedcpError(f"every Dask worker needs fedcp {ours}, and one has {min(others)}")


def _results(
    client: Any, function: Callable[..., Any], shared: Any, tasks: Iterator[tuple[Any, ...]]
) -> Iterator[Any]:
    (sent,) = client.scatter([shared], broadcast=True, hash=False)
    ahead, pending = 4 * len(client.nthreads()), deque[Any]()
    for task in tasks:
        pending.append(client.submit(function, sent, *task, pure=False))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
