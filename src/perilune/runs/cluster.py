"""Runs a study's chunks, which are ranges of numbered cases such as trials, on a Dask cluster."""

import hashlib
import io
import logging
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from perilune.environment.datafiles import DataFile
from perilune.errors import ComputationError, InputError
from perilune.runs.checkpoints import package_digest
from perilune.runs.chunks import REMOTE, Tick
from perilune.storage import cache_folder, write_if_changed
from perilune.version import __version__

_LARGE_BYTES = 100_000  # an array this large is sent once, not with each function that uses it
_CONNECT_S = 10  # the wait for a scheduler, short so that a wrong address is reported soon
_RESTART_S = 60  # the wait for a worker, long enough for one that died to be restarted
_MOST_SENDINGS = 4  # attempts to send the work before a cluster that keeps losing it is given up
_ADAPTIVE_THREADS = 16  # the least parallelism offered to an adaptive cluster, so that it grows
_COPIES: dict[int, str] = {}  # on a worker, the local path of each data file that it has received
_log = logging.getLogger(__name__)


@contextmanager
def cluster(scheduler: Any) -> Iterator[None]:
    """Run the studies within a `with` block on a Dask cluster.

    Monte Carlo trials, surveys and maps are divided among the workers, and give the same numbers as
    a local run on the same kind of processor. This needs `perilune[cluster]`.

    Parameters
    ----------
    scheduler
        A Dask client, a Dask cluster, or a scheduler's address such as "tcp://127.0.0.1:8786".

    Returns
    -------
    ContextManager
        On leaving it, a connection that it opened is closed. A client of yours stays open.

    Raises
    ------
    InputError
        Dask is not installed, the scheduler cannot be reached or has no workers, or a worker has
        another version of Perilune.
    """
    with ExitStack() as stack:
        is_client = hasattr(scheduler, "submit")
        client = scheduler if is_client else stack.enter_context(_connect(scheduler))
        stack.callback(REMOTE.reset, REMOTE.set(remote := _Cluster(client)))
        stack.callback(remote.forget)
        yield


def _connect(address: Any) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a cluster needs Dask; install 'perilune[cluster]'") from None
    if not (isinstance(address, str) or hasattr(address, "scheduler_address")):
        raise InputError(f"cannot run on {address!r}; give a Dask client, cluster or address")
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); check the address and that it runs"
        ) from None


def release() -> str:
    """The version and the hash of the source, which every worker must share."""
    return f"{__version__} ({package_digest()})"


class _Cluster:
    """Runs chunks through a Dask client, after checking that its workers have the same Perilune."""

    def __init__(self, client: Any) -> None:
        def installed() -> str:  # defined here so that it is sent whole, and runs without Perilune
            try:
                from perilune.runs.cluster import release
            except ImportError:
                return "missing or too old"
            return release()

        self._client = client
        self._sent: dict[int, Any] = {}  # by `id`, the future of each large array that still exists
        self._files: dict[str, Any] = {}  # the bytes of the user's data files, by their paths
        self._adapts = getattr(getattr(client, "cluster", None), "_adaptive", None) is not None
        if not self._has_a_worker():
            raise InputError(
                f"the scheduler got no workers in {_RESTART_S} s; start some, and wait for them"
            )
        for address, theirs in client.run(installed).items():
            if theirs != release():
                raise InputError(_mismatch(f"the worker {address}", theirs, release()))

    @property
    def threads(self) -> int:
        """The number of threads to divide work among. An adaptive cluster is offered spare work, to grow."""
        return max(sum(self._client.nthreads().values()), _ADAPTIVE_THREADS if self._adapts else 1)

    def _has_a_worker(self) -> bool:
        """Wait for a worker, with no timeout on an adaptive cluster, whose queue may be long.

        An adaptive cluster starts a worker only for a waiting task, so an empty task is submitted.
        """
        try:
            if not self._client.nthreads():
                _log.info("Waiting for the cluster's first worker")
                self._client.submit(int, pure=False).result(None if self._adapts else _RESTART_S)
        except (OSError, RuntimeError, CancelledError):
            return False
        return True

    def run(
        self, work: Callable[[range, Tick], Any], chunks: list[range]
    ) -> Iterator[tuple[range, Any]]:
        """Yield each chunk with its result, and send the work again if the cluster loses it.

        Dask drops spare copies of scattered data, so the death of one worker can lose the only copy.
        """
        left = dict.fromkeys(chunks)
        for _ in range(_MOST_SENDINGS):
            if not self._has_a_worker():
                break
            for chunk, part in self._attempt(work, list(left)):
                del left[chunk]
                yield chunk, part
            if not left:
                return
            self.forget()
        raise ComputationError(
            "the cluster lost its workers or its scheduler; run the command again to resume"
        )

    def _attempt(
        self, work: Callable[[range, Tick], Any], chunks: list[range]
    ) -> Iterator[tuple[range, Any]]:
        """The chunks that finish; those whose data is lost are left out."""
        from distributed import KilledWorker, as_completed

        packed, arrays = self._pack(work)
        futures = {
            self._client.submit(_run_chunk, release(), packed, arrays, chunk, pure=False): chunk
            for chunk in chunks
        }
        try:
            for future in as_completed(list(futures), loop=self._client.loop):
                if future.status != "cancelled":
                    yield futures.pop(future), pickle.loads(future.result())
        except KilledWorker:
            raise ComputationError(
                "several workers died on the same chunk of cases; give the workers more memory"
            ) from None
        finally:
            self._client.cancel(list(futures))

    def _pack(self, work: Callable[[range, Tick], Any]) -> tuple[Any, list[Any]]:
        """Send the work to the workers, and return its future and those of the arrays that it needs.

        Large arrays, such as a trajectory's, and the user's data files are sent separately, and only once.
        """
        import cloudpickle

        needed, files = dict[int, Any](), self._files

        class WorkPickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> int | tuple[int, str] | None:
                if isinstance(value, DataFile):
                    if value not in files:
                        files[value] = np.fromfile(value, np.uint8)
                    needed[id(files[value])] = files[value]
                    return list(needed).index(id(files[value])), str(value)
                if not (isinstance(value, np.ndarray) and value.nbytes >= _LARGE_BYTES):
                    return None
                needed[id(value)] = value
                return list(needed).index(id(value))

        buffer = io.BytesIO()
        WorkPickler(buffer).dump(work)
        for key, value in needed.items():
            if key not in self._sent:
                self._sent[key] = self._send(value)
                weakref.finalize(value, self._sent.pop, key, None)
        return self._send(buffer.getvalue()), [self._sent[key] for key in needed]

    def forget(self) -> None:
        """Drop the record of the arrays that were sent, so that they are sent again if needed."""
        self._sent.clear()

    def _send(self, value: Any) -> Any:
        return self._client.scatter([value], broadcast=True, hash=False)[0]


def _mismatch(who: str, theirs: str, ours: str) -> str:
    return f"Perilune is {ours} here but {theirs} on {who}; install the same version everywhere"


def _run_chunk(wanted: str, packed: bytes, arrays: list[Any], chunk: range) -> bytes:
    """Run one chunk on a worker, and return its pickled result.

    `wanted` is the sender's `release`, `packed` is the pickled work, and `arrays` are the large arrays
    and data files that were sent separately.
    """
    import cloudpickle

    if wanted != release():  # a worker that joined after the check
        raise InputError(_mismatch("a worker", release(), wanted))

    theirs: dict[str, str] = {}  # the sender's path of each local copy

    class WorkUnpickler(pickle.Unpickler):
        def persistent_load(self, number: int | tuple[int, str]) -> Any:
            if isinstance(number, int):
                return arrays[number]
            theirs[local := _local_copy(arrays[number[0]], number[1])] = number[1]
            return local

    class ResultPickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, DataFile):
                return str, (theirs.get(value, str(value)),)
            return super().reducer_override(value)

    work = WorkUnpickler(io.BytesIO(packed)).load()
    buffer = io.BytesIO()
    ResultPickler(buffer).dump(work(chunk, lambda _: None))
    return buffer.getvalue()


def _local_copy(content: Any, name: str) -> str:
    """The path of a received file in the worker's cache, where it is stored once under its hash."""
    if (key := id(content)) not in _COPIES:
        folder = cache_folder("sent", hashlib.sha256(content).hexdigest()[:24]) or Path(
            tempfile.mkdtemp()
        )
        write_if_changed(path := folder / PureWindowsPath(name).name, content.tobytes())
        _COPIES[key] = str(path)
        weakref.finalize(content, _COPIES.pop, key, None)
    return _COPIES[key]
