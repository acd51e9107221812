"""Reaching a Dask cluster, which is an optional extra."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING

from irtsae.errors import IrtsaeError
from irtsae.version import VERSION

if TYPE_CHECKING:
    from distributed import Client


def require_dask() -> None:
    try:
        import_module("distributed")
    except ImportError as error:
        raise IrtsaeError(
            "A scheduler needs Dask, which is not installed. Run pip install 'irtsae[dask]', or "
            "leave out the scheduler to use the local cores."
        ) from error


@contextmanager
def connected(scheduler: "str | Client", remedy: str) -> Iterator["Client"]:
    """A client of the scheduler at that address. If the cluster fails, the error gives `remedy`.

    A client that the user has opened is left open.
    """
    require_dask()
    import distributed
    from distributed.client import FutureCancelledError

    try:
        given = scheduler if isinstance(scheduler, distributed.Client) else None
        client = given or distributed.Client(scheduler, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise IrtsaeError(
            f"Cannot reach a Dask scheduler at {scheduler!r}: {error}. Give the address that "
            "`dask scheduler` prints, such as tcp://HOST:8786."
        ) from error
    failures = distributed.KilledWorker, distributed.CancelledError, FutureCancelledError, OSError
    with nullcontext() if given else client:
        try:
            yield client
        except failures as error:
            raise IrtsaeError(f"The cluster at {scheduler} failed: {error} {remedy}") from error


def require_version(version: str) -> None:
    """On a worker: refuse a job from another version of irtsae."""
    if version != VERSION:
        raise IrtsaeError(
            f"A worker has irtsae {VERSION}, and its job comes from {version}. "
            "Install the same version on every worker."
        )
