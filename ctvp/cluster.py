"""Execution of slabs, or of whole scans, on a Dask cluster."""

from __future__ import annotations

import asyncio
import json
import math
import operator
import pickle
import socket
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from urllib.parse import urlsplit

from ctvp.devices import use_device
from ctvp.errors import InputError
from ctvp.threads import limit_blas_threads
from ctvp.tomography.execution.memory import get_max_budget

try:
    import distributed
    from distributed.protocol.pickle import dumps
except ImportError:
    raise InputError(
        "A scheduler needs Dask, which is not installed. In ctvp's source directory, run: pip install '.[cluster]'"
    ) from None

Scheduler = str | Path | distributed.Client

_POLL_INTERVAL = 0.5  # seconds
_WORKER_LIMIT_FRACTION = 0.8  # of a worker's `memory_limit`: above it, Dask pauses the worker by default
_MAX_PLACEHOLDER_COUNT = 1000

# A task uses all CPUs and the whole memory budget of its process, so a multi-threaded worker must run one at a time.
_task_lock = threading.Lock()


@contextmanager
def connect(
    scheduler: Scheduler, *, device: str = "cpu", timeout: float = 10.0, worker_timeout: float = 60.0
) -> Iterator[DaskWorkers]:
    """Connect to a running Dask cluster, and yield an executor for its workers.

    Parameters
    ----------
    scheduler : str, Path or distributed.Client
        The scheduler's address, the file that ``dask scheduler --scheduler-file`` wrote, or a client, which stays open.
    device : str
        As for `use_device`. Each worker uses its own.
    timeout : float
        Seconds to wait for the scheduler to respond.
    worker_timeout : float
        Seconds to wait whenever the cluster has no workers.
    """
    if isinstance(scheduler, distributed.Client):
        if scheduler.asynchronous or scheduler.status != "running":
            raise InputError("The Dask client is closed or asynchronous. Pass an open, blocking one, or an address.")
        yield DaskWorkers(scheduler, worker_timeout, device)
        return
    address = _parse_address(scheduler)
    try:
        with ThreadPoolExecutor(1) as executor:  # in a notebook, the calling thread already runs an event loop
            executor.submit(asyncio.run, asyncio.wait_for(_probe_scheduler(address), timeout)).result()
        client = distributed.Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {str(error) or f'no response in {timeout:g} s'}. "
            "Give the address that `dask scheduler` printed, or omit --scheduler to run on this machine."
        ) from None
    with client:
        yield DaskWorkers(client, worker_timeout, device)


async def _probe_scheduler(address: str) -> None:
    """Check that a scheduler responds at `address`. A Dask client would block forever on an open but silent port."""
    async with distributed.rpc(address, connection_args=distributed.Security().get_connection_args("client")) as peer:
        server_type = (await peer.identity())["type"]
    if "Scheduler" not in server_type:
        raise ConnectionError(f"that is the address of a {server_type}")


def _parse_address(scheduler: str | Path) -> str:
    """Return the validated URL for an address or a scheduler file. Given an empty one, Dask would start a cluster."""
    address = str(scheduler).strip()
    with suppress(OSError, ValueError, LookupError, TypeError):
        address = str(json.loads(Path(address).expanduser().read_bytes())["address"])
    with suppress(ValueError):
        url = urlsplit(address if "://" in address else f"tcp://{address}")
        if url.scheme in ("tcp", "tls") and url.hostname and url.port and url.path in ("", "/"):
            return f"{url.scheme}://{url.netloc}"
    raise InputError(
        f"The scheduler is {scheduler!r}, which is neither an address nor a scheduler file. "
        "Give tcp://HOST:PORT as `dask scheduler` printed it (not the dashboard's http address)."
    )


class DaskWorkers:
    """An executor that gives each Dask worker one task, and the next only after fetching its output.

    This back-pressure keeps outputs from accumulating on the workers or in this process. If a worker is lost, Dask
    runs its task again on another. An adaptive cluster sizes itself by the tasks on its scheduler, so each task that
    is held back is represented there by a placeholder, which no worker can run.
    """

    def __init__(self, client: distributed.Client, worker_timeout: float, device: str) -> None:
        self._client, self._device = client, device
        self._worker_timeout = worker_timeout
        self._address = client.scheduler.address
        self._verified_workers: set[str] = set()
        self._wait_for_workers()

    def map[Task, Output](self, function: Callable[[Task], Output], tasks: Iterable[Task]) -> Iterator[Output]:
        """Yield `function(task)` in the order of `tasks`."""
        remaining_tasks = iter(tasks)
        pending: deque[tuple[str, distributed.Future]] = deque()  # (worker address, future), in task order
        placeholders: list[distributed.Future] = []

        def submit_to_idle_workers() -> None:
            idle_workers = sorted(self._wait_for_workers() - {worker for worker, _ in pending})
            for worker, task in zip(idle_workers, remaining_tasks, strict=False):
                pending.append((worker, self._submit_task(dumps((function, task)), worker)))
            self._resize_placeholders(placeholders, min(operator.length_hint(remaining_tasks), _MAX_PLACEHOLDER_COUNT))

        try:
            submit_to_idle_workers()
            while pending:
                output = self._fetch_output(pending[0][1], on_poll=submit_to_idle_workers)
                pending.popleft()[1].release()
                submit_to_idle_workers()
                yield output
                del output
        finally:
            self._resize_placeholders(placeholders, 0)
            for _, future in pending:
                future.release()

    def map_unordered[Task, Output](
        self, function: Callable[[Task], Output], tasks: Sequence[Task]
    ) -> Iterator[tuple[int, Output | None]]:
        """Yield each index into `tasks` with its small output as it completes, or with None if it kills its workers."""
        remaining_tasks = deque(enumerate(tasks))
        running: dict[str, tuple[int, distributed.Future]] = {}  # by the address of the worker
        placeholders: list[distributed.Future] = []
        try:
            while remaining_tasks or running:
                for worker in sorted(self._wait_for_workers() - running.keys())[: len(remaining_tasks)]:
                    index, task = remaining_tasks.popleft()
                    running[worker] = index, self._submit_task(dumps((function, task)), worker)
                self._resize_placeholders(placeholders, min(len(remaining_tasks), _MAX_PLACEHOLDER_COUNT))
                if not (idle_workers := [worker for worker, (_, future) in running.items() if future.done()]):
                    time.sleep(_POLL_INTERVAL / 5)
                for index, future in map(running.pop, idle_workers):
                    output = None
                    with self._wrap_connection_errors(), suppress(distributed.KilledWorker):
                        output = future.result()
                    future.release()
                    yield index, output
        finally:
            self._resize_placeholders(placeholders, 0)
            for _, future in running.values():
                future.release()

    def query_max_budget(self) -> float:
        """Return the largest memory budget, in bytes, that fits the limits of all current workers."""
        with self._wrap_connection_errors():
            budgets = self._client.run(_get_worker_max_budget, self._device, on_error="ignore")
        return min(budgets.values(), default=math.inf)

    def _submit_task(self, payload: bytes, worker: str) -> distributed.Future:
        with self._wrap_connection_errors(), warnings.catch_warnings():
            # Dask recommends scattering large arguments, but scattered data are lost if their worker dies.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                _run_task, payload, self._device, pure=False, workers=[worker], allow_other_workers=True
            )

    def _resize_placeholders(self, placeholders: list[distributed.Future], count: int) -> None:
        """Submit or release `placeholders` until there are `count`. Dask predicts their duration from real tasks."""
        while len(placeholders) > count:
            placeholders.pop().release()
        while len(placeholders) < count:
            with self._wrap_connection_errors():
                placeholders.append(self._client.submit(_run_task, b"", pure=False, resources={"ctvp-placeholder": 1}))

    def _fetch_output[Output](self, future: distributed.Future[Output], on_poll: Callable[[], None]) -> Output:
        """Return the result of `future`, calling `on_poll` periodically until it arrives.

        `Future.result(timeout)` cannot be used for polling, as each timeout would restart the transfer.
        """

        async def gather_output() -> Output:
            return await self._client.gather(future, asynchronous=True)

        with self._wrap_connection_errors():
            event_loop = self._client.loop.asyncio_loop  # type: ignore[union-attr]
            transfer = asyncio.run_coroutine_threadsafe(gather_output(), event_loop)
        try:
            while not wait([transfer], _POLL_INTERVAL).done:
                on_poll()
            with self._wrap_connection_errors():
                return transfer.result()
        except distributed.KilledWorker as error:
            raise InputError(
                f"Several workers of {self._address} died on the same slab, most likely because they ran out of "
                "memory. Give a --memory well below each worker's limit."
            ) from error
        finally:
            transfer.cancel()

    def _wait_for_workers(self) -> set[str]:
        """Return the addresses of the live workers once there is one, and check the ctvp version of new workers."""
        deadline = time.monotonic() + self._worker_timeout
        placeholders: list[distributed.Future] = []
        with self._wrap_connection_errors(), ExitStack() as stack:
            stack.callback(self._resize_placeholders, placeholders, 0)
            while not (workers := set(self._client.nthreads())):
                if time.monotonic() > deadline:
                    raise InputError(
                        f"The Dask scheduler at {self._address} has had no workers for {self._worker_timeout:g} s. "
                        "Start some with `dask worker ADDRESS`, or wait until their batch jobs have started (give an "
                        "adaptive cluster minimum=1), and run this again with --resume."
                    )
                self._resize_placeholders(placeholders, 1)
                time.sleep(_POLL_INTERVAL)
            if new_workers := list(workers - self._verified_workers):
                _check_versions(self._client.run(metadata.version, "ctvp", workers=new_workers, on_error="return"))
                self._verified_workers.update(new_workers)
        return workers

    @contextmanager
    def _wrap_connection_errors(self) -> Iterator[None]:
        """Convert the loss of the connection to the scheduler into an InputError."""
        try:
            if self._client.status != "running":
                raise ConnectionError
            yield
        except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
            raise InputError(
                f"The Dask scheduler at {self._address} has stopped responding, or has cancelled the tasks. "
                "Restart it, and run this again with --resume."
            ) from error


def _check_versions(worker_versions: dict[str, str | Exception]) -> None:
    """Raise an InputError if a worker lacks ctvp, or has a version other than this process's."""
    expected = metadata.version("ctvp")
    for worker, version in worker_versions.items():
        # Any other exception means that the worker has just disconnected.
        if isinstance(version, str | metadata.PackageNotFoundError) and version != expected:
            installed = f"ctvp {version}" if isinstance(version, str) else "no ctvp"
            raise InputError(f"The worker {worker} has {installed}. Start it in an environment with ctvp {expected}.")


def _get_worker_max_budget(device: str, dask_worker: distributed.Worker) -> float:
    """Return the largest budget under the limits of a worker's process, its `memory_limit` and its GPU."""
    worker_limit = _WORKER_LIMIT_FRACTION * (dask_worker.memory_manager.memory_limit or math.inf)
    with use_device(device) as gpu:
        return min(get_max_budget(), worker_limit, gpu.budget_bytes if gpu else math.inf)


def _run_task(payload: bytes, device: str) -> object:
    """Run a pickled (function, task) pair on a worker.

    Unpickling reopens the scan's files, so it is done here, where a failure can be reported with its remedy.
    """
    with _task_lock, limit_blas_threads(), use_device(device):
        try:
            function, task = pickle.loads(payload)
            return function(task)
        except (OSError, InputError) as error:
            raise InputError(
                f"On a worker at {socket.gethostname()}: {str(error).rstrip('.')}. "
                "Each worker needs the scan's files under the same full path as here, and enough RAM for --memory."
            ) from error
