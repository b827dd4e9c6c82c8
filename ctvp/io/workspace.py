"""The work directory in which a result file is assembled, so that a run can resume after a kill at any moment.

Every small file in it is replaced atomically. The partial result lacks the HDF5 signature until its last slab is on
disk, so no program can open it. Saved work that fails its checksum is done again.
"""

from __future__ import annotations

import errno
import hashlib
import io
import json
import logging
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ctvp import __version__
from ctvp.errors import InputError
from ctvp.io.destination import check_disk_space, resolve_destination, wrap_write_errors, write_atomically
from ctvp.io.hdf5_layout import STORAGE_DTYPE, Hdf5Layout, write_values
from ctvp.io.record import Record
from ctvp.io.result_file import Volume, build_result_layout, read_record, write_record
from ctvp.tomography.execution.runtime import Checkpoint

log = logging.getLogger("ctvp")

_DIRECTORY_SUFFIX = ".unfinished"
_MAX_TARGET_NAME_BYTES = 239  # with the suffix, a directory name stays within the usual limit of 255
_SIGNATURE_BYTES = 8
_CHUNK_BYTES = 1 << 15

# All versions use these names, so that each can detect and delete the work that another has saved.
_RUN_FILE = "run.json"
_RECORD_FILE = "calibration"
_PROGRESS_FILE = "progress.json"
_PARTIAL_RESULT_FILE = "volume"
_LOCK_FILE = "lock"
_CHECKPOINT_PATTERN = "stage-*.npz"

# Only a program with an equal stamp resumes saved work. Increment the format when checkpoint keys or contents change.
_VERSION_STAMP = {"ctvp": __version__, "checkpoint_format": 6}

Slabs = Iterable[tuple[int, Volume]]  # with the first slice's index, counted through all channels


class SavedWorkError(InputError):
    """The saved work conflicts with the requested run. The message itself says how to resume or restart."""


class CheckpointStore(MutableMapping[str, Checkpoint]):
    """One .npz file for each key in `directory`."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def _get_path(self, key: str) -> Path:
        return self._directory / _CHECKPOINT_PATTERN.replace("*", key.encode().hex())

    def __getitem__(self, key: str) -> Checkpoint:
        if not (content := _read_checked(self._get_path(key))):
            raise KeyError(key)
        return dict(np.load(io.BytesIO(content)))

    def __setitem__(self, key: str, checkpoint: Checkpoint) -> None:
        np.savez(buffer := io.BytesIO(), **checkpoint)  # type: ignore[arg-type]
        _write_checked(self._get_path(key), buffer.getvalue())

    def __delitem__(self, key: str) -> None:
        self._get_path(key).unlink()

    def __iter__(self) -> Iterator[str]:
        paths = sorted(self._directory.glob(_CHECKPOINT_PATTERN))
        return (bytes.fromhex(path.stem.partition("-")[2]).decode() for path in paths)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Workspace:
    """The work saved in `directory` for the result file `target`."""

    def __init__(self, target: Path, directory: Path) -> None:
        self.target = target
        self.directory = directory
        self.checkpoints = CheckpointStore(directory)
        self._record_path, self._volume_path = directory / _RECORD_FILE, directory / _PARTIAL_RESULT_FILE

    @property
    def has_saved_work(self) -> bool:
        """Whether deleting the directory would lose a checkpoint, a calibration or a slab."""
        saved_run = self._load_json(_RUN_FILE)
        has_calibration = saved_run.get("--calibrate") != "none" and (self.checkpoints or self._record_path.exists())
        return bool(saved_run and (has_calibration or self._load_json(_PROGRESS_FILE)))

    def start_run(self, run: dict[str, object], *, resume: bool, overwrite: bool) -> None:
        """Resume the saved work of `run`, or clear the directory. Raises SavedWorkError if neither is allowed."""
        if self.has_saved_work and (resume or not overwrite):
            self._check_resumable(run, resume)
            log.info("Resuming from the work saved in %s.", self.directory)
            return
        if resume:
            log.info("There is nothing to resume for %s, so the run starts from the beginning.", self.target)
        with wrap_write_errors(self.target):
            self.clear()
        _write_file(self.directory / _RUN_FILE, json.dumps(run | {"version_stamp": _VERSION_STAMP}).encode())

    def _check_resumable(self, run: dict[str, object], resume: bool) -> None:
        saved_run, restart = self._load_json(_RUN_FILE), "restart with --overwrite and without --resume"
        if saved_run.get("version_stamp") != _VERSION_STAMP:
            raise SavedWorkError(
                f"{self.target} cannot be resumed: another version of ctvp saved the work in {self.directory}. "
                f"Finish the run with that version, or {restart}."
            )
        if not resume:
            raise SavedWorkError(
                f"{self.target} was started but not finished; the work is saved in {self.directory}. "
                "Continue with --resume, or restart with --overwrite."
            )
        if change := describe_first_change(saved_run, run):
            raise SavedWorkError(
                f"{self.target} cannot be resumed: {change} since the run was started. Revert that, or {restart}."
            )

    def discard_run(self, run: dict[str, object]) -> None:
        """Delete the saved work if its identity equals `run`."""
        if not describe_first_change(self._load_json(_RUN_FILE), run):
            self.clear()

    def clear(self) -> None:
        """Delete the saved work. The run file goes first, because the other files are ignored without it."""
        self._remove_files(_RUN_FILE, _PROGRESS_FILE, _RECORD_FILE, _PARTIAL_RESULT_FILE, _CHECKPOINT_PATTERN, ".*.tmp")

    def load_record(self) -> Record | None:
        """Return the saved record, if it is intact."""
        return read_record(self._record_path) if _read_checked(self._record_path) else None

    def save_record(self, record: Record) -> Record:
        """Save `record` and return it as read back, so that a resumed run uses bit-identical values."""
        buffer = io.BytesIO()
        with h5py.File(buffer, "w") as file:
            write_record(file, record)
        self._remove_files(_PROGRESS_FILE)  # those slices belong to a lost record
        _write_checked(self._record_path, buffer.getvalue())
        return read_record(self._record_path)

    def write_volume(
        self, record: Record, get_slabs: Callable[[int], Slabs], finish: Callable[[], Record], *, overwrite: bool
    ) -> None:
        """Write the missing ``get_slabs(first_slice)`` and any channels' sum. Publish with the record ``finish()``."""
        layout = build_result_layout(record)
        completed_count = self._count_intact_slices(layout)
        check_disk_space(self.target, layout.byte_count - completed_count * layout.slice_bytes)
        with wrap_write_errors(self.target):
            if not completed_count:
                self._remove_files(_PROGRESS_FILE)
                _write_file(self._volume_path, bytes(_SIGNATURE_BYTES) + layout.header[_SIGNATURE_BYTES:])
            file = self._volume_path.open("r+b")
        executor = ThreadPoolExecutor(1)  # synchronises each slab to disk while the next one is computed
        try:
            pending_commit = executor.submit(lambda: None)
            for first_slice, slab in get_slabs(completed_count):
                with wrap_write_errors(self.target):
                    file.seek(layout.get_slice_offset(first_slice))
                    write_values(file, slab)
                    file.flush()
                    pending_commit.result()
                pending_commit = executor.submit(self._commit_progress, file, first_slice + len(slab), file.tell())
                del slab  # before the next one is computed
            with wrap_write_errors(self.target):
                pending_commit.result()
                if record.calibration.channels:
                    _write_channel_sum(file, layout)
                file.seek(0)
                file.write(layout.header[:_SIGNATURE_BYTES])
                if (final_record := finish()) is not record:
                    with h5py.File(file, "r+") as result_file:
                        write_record(result_file, final_record)
                self._publish_result(file, overwrite)
        finally:
            executor.shutdown()
            with suppress(OSError):  # on a full disk, it would mask the original exception
                file.close()

    def _count_intact_slices(self, layout: Hdf5Layout) -> int:
        with suppress(OSError, LookupError, TypeError):
            progress = self._load_json(_PROGRESS_FILE)
            end = layout.get_slice_offset(progress["slices"] - 1) + layout.slice_bytes
            if progress == self._extend_progress({}, progress["slices"], end):
                return progress["slices"]
        return 0

    def _extend_progress(self, progress: dict[str, int], slice_count: int, end: int) -> dict[str, int]:
        crc = progress.get("crc", 0)
        with self._volume_path.open("rb") as file:
            file.seek(progress.get("end", _SIGNATURE_BYTES))
            while chunk := file.read(min(_CHUNK_BYTES, end - file.tell())):
                crc = zlib.crc32(chunk, crc)
        return {"slices": slice_count, "end": end, "crc": crc}

    def _commit_progress(self, file: BinaryIO, slice_count: int, end: int) -> None:
        os.fsync(file.fileno())
        progress = self._extend_progress(self._load_json(_PROGRESS_FILE), slice_count, end)
        _write_file(self.directory / _PROGRESS_FILE, json.dumps(progress).encode())

    def _publish_result(self, file: BinaryIO, overwrite: bool) -> None:
        if not _is_same_file(self._volume_path, file):  # possible only on a file system without locks
            raise InputError(f"{self.target}: another run has replaced this output. Give each run a separate output.")
        resolve_destination(self.target, overwrite=overwrite)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        self._volume_path.replace(self.target)
        self.clear()

    def _remove_files(self, *patterns: str) -> None:
        for pattern in patterns:
            for path in list(self.directory.glob(pattern)):
                path.unlink(missing_ok=True)

    def _load_json(self, name: str) -> dict[str, Any]:
        try:
            return {**json.loads((self.directory / name).read_bytes())}
        except (FileNotFoundError, TypeError, ValueError):
            return {}


def _write_file(path: Path, content: bytes) -> None:
    with write_atomically(path) as temporary_path:
        temporary_path.write_bytes(content)


def _write_checked(path: Path, content: bytes) -> None:
    _write_file(path, content + zlib.crc32(content).to_bytes(4))


def _read_checked(path: Path) -> bytes | None:
    content = path.read_bytes() if path.exists() else b""
    return content[:-4] if content[-4:] == zlib.crc32(content[:-4]).to_bytes(4) else None


def _write_channel_sum(file: BinaryIO, layout: Hdf5Layout) -> None:
    """Write the sum of the other arrays of `layout` to its last array, one slice at a time."""
    *channel_offsets, total_offset = layout.offsets
    for z in range(layout.shape[0]):
        total = np.zeros((1, *layout.shape[1:]), STORAGE_DTYPE)
        for offset in channel_offsets:
            file.seek(offset + z * layout.slice_bytes)
            total += np.frombuffer(file.read(layout.slice_bytes), STORAGE_DTYPE).reshape(total.shape)
        file.seek(total_offset + z * layout.slice_bytes)
        write_values(file, total)


def describe_first_change(saved_run: dict[str, object], run: dict[str, object]) -> str | None:
    """Describe the first difference between two run identities, if any. Only options are shown with values."""
    saved_options = [key for key in saved_run if key.startswith("--")]
    for key in (*run, *saved_options):
        if saved_run.get(key) != run.get(key):
            values = f" from {saved_run.get(key)} to {run.get(key)}" if key.startswith("--") else ""
            return f"{key} changed{values}"
    return None


@contextmanager
def open_workspace(target: Path) -> Iterator[Workspace]:
    """Create and lock the work directory of `target`. On exit it is removed, unless it contains saved work."""
    encoded_name = os.fsencode(target.name)
    stem = target.name if len(encoded_name) <= _MAX_TARGET_NAME_BYTES else hashlib.sha256(encoded_name).hexdigest()
    workspace = Workspace(target, target.with_name(stem + _DIRECTORY_SUFFIX))
    with wrap_write_errors(target):
        lock_file = _acquire_lock(workspace.directory, target)
    with lock_file:
        try:
            yield workspace
        except BaseException as error:
            if workspace.has_saved_work and not isinstance(error, SavedWorkError):
                error.add_note(f"The completed work is saved in {workspace.directory}. Continue with --resume.")
            raise
        finally:
            if not workspace.has_saved_work:
                with suppress(OSError):
                    workspace.clear()
                    _release_lock(lock_file, workspace.directory / _LOCK_FILE)
                    workspace.directory.rmdir()


def _acquire_lock(directory: Path, target: Path) -> BinaryIO:
    """Return the open, locked lock file of `directory`. The operating system unlocks it if the process dies."""
    while True:
        if directory.is_symlink() or directory.is_file():
            raise InputError(
                f"The work directory for {target.name} cannot be created, as {directory} is a file or a link. "
                "Move it, or give another output name."
            )
        directory.mkdir(exist_ok=True)
        with suppress(FileNotFoundError):  # another run may remove the directory as it exits
            file = (directory / _LOCK_FILE).open("ab")
            if not _try_lock(file):
                file.close()
                raise InputError(f"{target} is being written by another run. Wait for it, or give another name.")
            if _is_same_file(directory / _LOCK_FILE, file):
                return file
            file.close()


def _release_lock(file: BinaryIO, path: Path) -> None:
    """Delete and close the lock file, in that order, so that a lock acquired by the next run is never deleted."""
    try:
        path.unlink()
    except OSError:  # Windows cannot delete an open file, so closing first is safe there
        file.close()
        path.unlink()
    file.close()  # on a network drive, an open file prevents removal of the directory


def _try_lock(file: BinaryIO) -> bool:
    """Lock `file`, and return False if another process holds the lock. Return True where locks are unsupported."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return True
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _is_same_file(path: Path, file: BinaryIO) -> bool:
    return path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))
