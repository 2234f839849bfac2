"""Taking a folder for a sweep, finding what it still lacks, and adding parts to it.

A folder that holds the same sweep is resumed. One that holds another is refused, unless the caller
asks to overwrite it. Even then, only files whose names or stamps show that they are ours go.

Several shards may share a folder, from nodes between which locks do not hold. So each step here
allows that another shard may have just done the same.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcontract.store import locks
from jaxcontract.store.columns import label_names, schema_with_columns
from jaxcontract.store.destination import MANIFEST, check_outside_results
from jaxcontract.store.layout import Shard
from jaxcontract.store.manifest import DamagedManifestError, Manifest
from jaxcontract.store.parts import PART, part_name, read_stamp
from jaxcontract.store.reader import part_paths, schema_of_parts
from jaxcontract.system.errors import InputError, JobError
from jaxcontract.system.files import DRAFT, is_disk_full, reason, write_atomically

_REMEDY = "Choose another folder, or pass --overwrite to replace these results."
_MISREAD = (
    "If the table is unchanged, the cause is that jaxcontract 0.1.0, which began this folder, "
    "misread it. That version lost or changed a Parquet index or partition, merged cells, hidden "
    "rows and some labels, such as those with a leading space. The stored rows still open, but "
    "cannot be continued."
)


@dataclass(frozen=True)
class FolderWriter:
    """A folder in which this process alone may write the parts of `shard`."""

    folder: Path
    """The results folder."""
    manifest: Manifest
    """The folder's manifest, always with a schema. New parts must have that schema."""
    shard: Shard
    """The share of the sweep that this run computes."""

    def finished_parts(self) -> Iterator[int]:
        """Yield the numbers of this shard's intact parts, and remove the files of its others."""
        shard_parts = self.shard.parts(self.manifest.layout)
        with _explaining_errors(self.folder, has_begun=True):
            for part, path in part_paths(self.folder, self.manifest.layout).items():
                if part not in shard_parts:
                    continue
                if self.manifest.is_finished_part(part, path):
                    yield part
                else:
                    path.unlink()

    def write(self, part: int, data: NDArray[np.uint8]) -> None:
        """Store a part atomically, from the bytes that `parts.encode` gave."""
        path = self.folder / part_name(part, self.manifest.layout)
        with (
            _explaining_errors(self.folder, has_begun=True),
            write_atomically(path, is_cached=False) as stream,
        ):
            stream.write(data.data)


def check_folder(folder: Path, asked: Manifest, *, overwrite: bool) -> None:
    """Refuse a folder that cannot take the sweep `asked` for, without changing it."""
    check_outside_results(folder)
    with _explaining_errors(folder, has_begun=False):
        _survey(folder, asked, overwrite=overwrite)


@contextmanager
def take_folder(
    folder: Path, asked: Manifest, shard: Shard, *, overwrite: bool
) -> Iterator[FolderWriter]:
    """Make `folder` hold the sweep `asked` for, and keep out other runs that overlap `shard`.

    Raises:
        InputError: The folder is busy, cannot be written, or holds something else.
        JobError: The disk is full.
    """
    with ExitStack() as held:
        with _explaining_errors(folder, has_begun=False):
            folder.mkdir(parents=True, exist_ok=True)
            with locks.folder_lock(folder):
                running = locks.running_shards(folder)
                kept, outdated = _survey(folder, asked, overwrite=overwrite)
                for other in running:
                    if outdated or shard.overlaps(other):
                        raise _busy(folder, other)
                held.enter_context(locks.shard_lock(folder, shard))
                for path in outdated:
                    _remove_outdated(path, asked)
                manifest = _with_schema(folder, kept, asked)
                if kept is None:
                    _write_manifest(folder, manifest)
                _remove_leftovers(folder, shard)
            if foreign := _foreign_entries(folder):
                warnings.warn(
                    f"{foreign[0]} is not part of the results, and pandas.read_parquet will "
                    "trip over it. Move it out of the folder.",
                    stacklevel=1,
                )
        yield FolderWriter(folder, manifest, shard)


def _survey(
    folder: Path, asked: Manifest, *, overwrite: bool
) -> tuple[Manifest | None, list[Path]]:
    """Decide what the sweep `asked` for must do with a folder, or raise `InputError` to refuse it.

    Returns:
        The folder's manifest if the sweep resumes under it, or None if one must be written. Then
        the parts of another sweep that must be removed first.
    """
    if not folder.exists():
        return None, []
    if not folder.is_dir():
        raise InputError(f"{folder} is a file, but results go in a folder. Choose another name.")
    try:
        stored = Manifest.read(folder)
    except DamagedManifestError:
        return None, _survey_parts(folder, asked, overwrite=overwrite, damaged=True)
    if stored is None:
        return None, _survey_parts(folder, asked, overwrite=overwrite, damaged=False)

    # The same sweep resumes even under --overwrite, so that a job that is started again, or a
    # shard that starts late, throws no work away.
    differences = stored.differences(asked) or _label_differences(folder, stored, asked)
    if not differences:
        return stored, []
    if not overwrite:
        cause = f" {_MISREAD}" if stored.may_hold_a_misread_table(asked) else ""
        raise InputError(
            f"{folder} holds a different sweep: {'; '.join(differences)}.{cause} {_REMEDY}"
        )
    ours = set(part_paths(folder, stored.layout).values())
    for path in part_paths(folder, asked.layout).values():
        if path not in ours:
            raise _not_ours(path)
    return None, sorted(ours)


def _label_differences(folder: Path, stored: Manifest, asked: Manifest) -> list[str]:
    """A clause for each label whose type has changed to or from one of pandas' own.

    The manifests do not show such a change, since the checksum of a period or an interval is taken
    from the bare numbers behind it.
    """
    stored_schema = stored.schema or schema_of_parts(folder, stored)
    if stored_schema is None or asked.schema is None:
        return []
    clauses = []
    for name in label_names(asked.schema.names):
        if name not in stored_schema.names:
            continue
        old, new = stored_schema.field(name).type, asked.schema.field(name).type
        if old != new and (isinstance(old, pa.ExtensionType) or isinstance(new, pa.ExtensionType)):
            clauses.append(f"{name} is of type {old} in the folder and {new} now")
    return clauses


def _with_schema(folder: Path, kept: Manifest | None, asked: Manifest) -> Manifest:
    """The manifest to work under, which is `kept` or else `asked`, with the schema for new parts.

    The columns that a folder already has stay as they are, whatever a new folder would get.
    """
    manifest = kept or asked
    stored_schema = None if kept is None else kept.schema
    schema = stored_schema or schema_of_parts(folder, manifest) or asked.schema
    assert schema is not None
    if kept is not None and schema.names != kept.columns:
        schema = schema_with_columns(schema, kept.columns)
    return replace(manifest, schema=schema, columns=schema.names)


def _remove_outdated(path: Path, asked: Manifest) -> None:
    """Remove another sweep's part, unless a shard of ours has already removed or replaced it."""
    with suppress(FileNotFoundError):
        stamp = read_stamp(path)
        if stamp is None or stamp.fingerprint != asked.fingerprint:
            path.unlink()


def _survey_parts(folder: Path, asked: Manifest, *, overwrite: bool, damaged: bool) -> list[Path]:
    """The parts to remove from a folder whose manifest is missing or `damaged`.

    The parts' own stamps then tell which sweep they belong to, and which files are ours at all.
    """
    stamps = {path: read_stamp(path) for path in folder.iterdir() if PART.fullmatch(path.name)}
    owners = {stamp.fingerprint for stamp in stamps.values() if stamp}
    if owners == {asked.fingerprint}:
        return []
    if damaged and not owners:
        raise _not_ours(folder / MANIFEST)
    for path, stamp in stamps.items():
        if stamp is None:
            raise _not_ours(path)
    if owners and not overwrite:
        raise InputError(f"{folder} holds parts of a different sweep, with no manifest. {_REMEDY}")
    if (foreign := _foreign_entries(folder)) and not overwrite:
        raise InputError(
            f"{folder} is not empty and holds no results (it has {foreign[0].name}). Results "
            "need a folder of their own, so choose a new or empty one."
        )
    return list(stamps)


def _not_ours(path: Path) -> InputError:
    """The error for a file that has a name we need, but that we cannot tell we wrote."""
    return InputError(
        f"{path} is in the way, and is damaged or was not written by jaxcontract. Remove it "
        "yourself, or choose another folder."
    )


def _foreign_entries(folder: Path) -> list[Path]:
    """The entries that are no parts, but that a reader of Parquet folders would take for some."""
    visible = (path for path in folder.iterdir() if not path.name.startswith(("_", ".")))
    return sorted(path for path in visible if not PART.fullmatch(path.name))


def _busy(folder: Path, other: Shard) -> InputError:
    """The error for a folder in which the `other` shard is at work."""
    who = "another run" if other.total == 1 else f"another run (shard {other})"
    return InputError(
        f"{folder} is busy: {who} is writing to it. Wait for that run, stop it, or choose "
        "another folder. Only different shards I/N of one sweep, with one N, run at once."
    )


def _write_manifest(folder: Path, manifest: Manifest) -> None:
    """Write the manifest, or accept that another shard wrote it first and removed our draft."""
    try:
        manifest.write(folder)
    except FileNotFoundError:
        stored = Manifest.read(folder)
        if stored is None or stored.fingerprint != manifest.fingerprint:
            raise


def _remove_leftovers(folder: Path, shard: Shard) -> None:
    """Remove the drafts and lock files that killed runs left behind.

    The drafts of other shards' parts stay, since those shards may be alive on another node. So do
    their lock files, unless this run has the whole sweep. The manifest is in place by now, so no
    shard still needs a draft of it.
    """
    for path in folder.iterdir():
        if draft := DRAFT.fullmatch(path.name):
            part = PART.fullmatch(draft["name"])
            is_of_this_shard = part and int(part["number"]) % shard.total == shard.number
            if is_of_this_shard or draft["name"] == MANIFEST:
                path.unlink(missing_ok=True)
        elif shard.total == 1 and locks.shard_of_lock(path) not in (None, shard):
            path.unlink(missing_ok=True)


@contextmanager
def _explaining_errors(folder: Path, *, has_begun: bool) -> Iterator[None]:
    """Report an error of the operating system with a message that says how to go on.

    Before the sweep `has_begun`, a folder that cannot be written is bad input, unless the disk is
    full. Every other failure is a `JobError`.
    """
    try:
        yield
    except OSError as error:
        cause, remedy = reason(error), "Put that right"
        if is_disk_full(error):
            cause, remedy = f"the disk or quota is full ({cause})", "Free some space"
        elif not has_begun:
            message = f"Cannot write to {folder}: {cause}. Choose another folder."
            raise InputError(message) from error
        raise JobError(
            f"Could not write to {folder}: {cause}. The finished parts are safe. {remedy}, then "
            "run the same command again to resume."
        ) from error
