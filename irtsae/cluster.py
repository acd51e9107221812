"""Reaching a Dask cluster, which is an optional extra, and noticing that it is lost.

Workers are sent the students' responses. So unless the user allows otherwise, the scheduler and
every worker must use TLS or be on this machine. `check_scheduler` judges the address before any
work is done, `connected` opens it, and a `Cluster` checks its workers again every few seconds.
"""

import ipaddress
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from irtsae.errors import IrtsaeError, listing
from irtsae.version import VERSION

if TYPE_CHECKING:
    from distributed import Client, Future

# Dask's protocols that use TLS, and the one that stays inside a process.
_PRIVATE = ("tls", "wss", "gateway", "inproc")
_SECONDS_BETWEEN_LOOKS, _SECONDS_BETWEEN_CALLS = 0.02, 2.0


def check_scheduler(scheduler: "str | Client", allow_unencrypted: bool) -> str:
    """The scheduler's address, judged as it is written: no name is looked up."""
    try:
        import dask
        import distributed
    except ImportError as error:
        raise IrtsaeError(
            "A scheduler needs Dask, which is not installed. Run pip install 'irtsae[dask]', or "
            "leave out the scheduler to use the local cores."
        ) from error
    if isinstance(scheduler, distributed.Client):
        address = scheduler.scheduler.address if scheduler.scheduler else None
    else:
        address = getattr(scheduler, "scheduler_address", scheduler)  # of a LocalCluster, say
    if not (isinstance(address, str) and address.strip()):
        raise IrtsaeError(
            f"scheduler is {scheduler!r}. Give an address such as tls://HOST:8786, or an open "
            "client."
        )
    if not allow_unencrypted:
        _require_private([address])
    by_address = isinstance(scheduler, str) and address.startswith(("tls://", "wss://"))
    if by_address and not dask.config.get("distributed.comm.tls.ca-file"):
        raise IrtsaeError(
            f"{address} needs certificates. Name them in Dask's configuration, under "
            "distributed.comm.tls: ca-file, client.cert and client.key. Or pass a Client."
        )
    return address


def _require_private(addresses: Iterable[str]) -> None:
    if exposed := [address for address in addresses if not _is_private(address)]:
        raise IrtsaeError(
            f"Data would travel unencrypted to {listing(exposed)}. Start the scheduler and its "
            "workers with tls://, or on 127.0.0.1 if all are on this machine. On a network that "
            "you trust, pass --allow-unencrypted (allow_unencrypted=True)."
        )


def _is_private(address: str) -> bool:
    """Whether traffic to this address is encrypted, or never leaves the machine."""
    from distributed.comm.addressing import parse_address, parse_host_port

    with suppress(ValueError):  # not an address, or a name that could be any machine's
        protocol, place = parse_address(address)
        if protocol in _PRIVATE:
            return True
        host, _ = parse_host_port(place, 8786)
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    return False


class Cluster:
    """Tasks on a client's workers. No wait outlasts a scheduler that has stopped answering."""

    def __init__(self, client: "Client", address: str, allow_unencrypted: bool) -> None:
        from dask.config import get
        from dask.utils import parse_timedelta

        self._client, self._allow_unencrypted = client, allow_unencrypted
        self._patience = parse_timedelta(get("distributed.comm.timeouts.connect"))
        # Behind a plain local scheduler, no task may go to another machine that joins later.
        self._hosts: set[str | None] | None = None
        if not (allow_unencrypted or address.startswith(_PRIVATE)):
            self._hosts = {"127.0.0.1", "::1"}
        self._call_the_scheduler()

    def submit[T](self, function: Callable[..., T], *arguments: Any) -> "Future[T]":
        """Run the function on a worker that may see the data."""
        return self._client.submit(function, *arguments, pure=False, workers=self._hosts)

    def finished[T](self, futures: Iterable["Future[T]"]) -> list[tuple["Future[T]", T]]:
        """Wait a moment, and give those that are done with their results."""
        time.sleep(_SECONDS_BETWEEN_LOOKS)
        if time.monotonic() > self._called + _SECONDS_BETWEEN_CALLS:
            self._call_the_scheduler()
        results = []
        with suppress(TimeoutError):  # a lost result is being made again, or the next call fails
            for future in futures:
                if future.done():
                    results.append((future, future.result(self._patience)))
        return results

    def _call_the_scheduler(self) -> None:
        """It must answer, and its workers must be as private as itself."""
        if self._client.status != "running":
            raise ConnectionError("The connection to its scheduler is lost.")
        workers = self._client.nthreads(callback_timeout=self._patience)
        if not self._allow_unencrypted:
            _require_private(workers)
        if self._hosts is not None:
            self._hosts |= {urlsplit(worker).hostname for worker in workers}
        self._called = time.monotonic()


@contextmanager
def connected(scheduler: "str | Client", allow_unencrypted: bool, remedy: str) -> Iterator[Cluster]:
    """The cluster of that scheduler. If it fails, the error gives `remedy`.

    A client that the user has opened is left open.
    """
    address = check_scheduler(scheduler, allow_unencrypted)
    import distributed
    from distributed.client import ClosedClientError, FutureCancelledError

    try:
        given = scheduler if isinstance(scheduler, distributed.Client) else None
        client = given or distributed.Client(scheduler, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise IrtsaeError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. Give the address that "
            "`dask scheduler` prints, such as tls://HOST:8786."
        ) from error
    failures = distributed.KilledWorker, distributed.CancelledError, FutureCancelledError
    try:
        yield Cluster(client, address, allow_unencrypted)
    except (*failures, ClosedClientError, OSError) as error:
        cause = "It has stopped answering." if isinstance(error, TimeoutError) else error
        raise IrtsaeError(f"The cluster at {address} failed: {cause} {remedy}") from error
    finally:
        if not given:
            with suppress(OSError):  # a lost scheduler cannot take leave
                client.close()


def require_version(version: str) -> None:
    """On a worker: refuse a job from another version of irtsae."""
    if version != VERSION:
        raise IrtsaeError(
            f"A worker has irtsae {VERSION}, and its job comes from {version}. "
            "Install the same version on every worker."
        )
