"""Taking a folder for a sweep, finding what it still lacks, and adding parts to it."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcontract.store import locks
from jaxcontract.store.columns import label_names
from jaxcontract.store.destination import MANIFEST, check_outside_results
from jaxcontract.store.layout import Shard
from jaxcontract.store.manifest import DamagedManifestError, Manifest
from jaxcontract.store.parts import PART, is_intact, part_name, read_stamp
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
    manifest: Manifest
    shard: Shard

    def finished_parts(self) -> Iterator[int]:
        """Check every byte of this shard's parts, and remove those that are damaged."""
        mine = self.shard.parts(self.manifest.layout)
        with _writing(self.folder):
            for part, path in part_paths(self.folder, self.manifest.layout).items():
                if part not in mine:
                    continue
                if is_intact(path) and self.manifest.owns(part, read_stamp(path)):
                    yield part
                else:
                    path.unlink()

    def write(self, part: int, data: NDArray[np.uint8]) -> None:
        path = self.folder / part_name(part, self.manifest.layout)
        with _writing(self.folder), write_atomically(path, is_cached=False) as stream:
            stream.write(data.data)


def check_folder(folder: Path, asked: Manifest, *, overwrite: bool) -> None:
    """Refuse a folder that cannot take this sweep, without changing it."""
    check_outside_results(folder)
    with _preparing(folder):
        _survey(folder, asked, overwrite=overwrite)


@contextmanager
def take_folder(
    folder: Path, asked: Manifest, shard: Shard, *, overwrite: bool
) -> Iterator[FolderWriter]:
    """Make `folder` hold the sweep `asked` for, and keep rival runs out of it."""
    with ExitStack() as held:
        with _preparing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            with locks.gate(folder):
                others = locks.running_shards(folder)
                kept, outdated = _survey(folder, asked, overwrite=overwrite)
                _refuse_rivals(folder, others if outdated else filter(shard.overlaps, others))
                held.enter_context(locks.claim(folder, shard))
                for path in outdated:
                    _remove_outdated(path, asked)
                manifest = _with_schema(folder, kept, asked)
                if kept is None:
                    _write_manifest(folder, manifest)
                _remove_leftovers(folder, shard)
            if strangers := _strangers(folder):
                warnings.warn(
                    f"{strangers[0]} is not part of the results, and pandas.read_parquet will "
                    "trip over it. Move it out of the folder.",
                    stacklevel=1,
                )
        yield FolderWriter(folder, manifest, shard)


def _survey(
    folder: Path, asked: Manifest, *, overwrite: bool
) -> tuple[Manifest | None, list[Path]]:
    """The manifest to keep, if any, and our files to remove before the sweep can start."""
    if not folder.exists():
        return None, []
    if not folder.is_dir():
        raise InputError(f"{folder} is a file, but results go in a folder. Choose another name.")
    try:
        found = Manifest.read(folder)
    except DamagedManifestError:
        return None, _survey_parts(folder, asked, overwrite=overwrite, damaged=True)
    if found is None:
        return None, _survey_parts(folder, asked, overwrite=overwrite, damaged=False)

    # The same sweep resumes even under --overwrite, so that a job that is started again, or a
    # shard that starts late, throws no work away.
    differences = found.differences(asked) or _label_differences(folder, found, asked)
    if not differences:
        return found, []
    if not overwrite:
        cause = f" {_MISREAD}" * found.may_hold_a_misread_table(asked)
        raise InputError(
            f"{folder} holds a different sweep: {'; '.join(differences)}.{cause} {_REMEDY}"
        )
    ours = set(part_paths(folder, found.layout).values())
    for path in part_paths(folder, asked.layout).values():
        if path not in ours:
            raise _not_ours(path)
    return None, sorted(ours)


def _label_differences(folder: Path, found: Manifest, asked: Manifest) -> list[str]:
    """The checksum of a period or an interval is that of the bare numbers behind it."""
    here, there = (each.schema or schema_of_parts(folder, each) for each in (found, asked))
    if here is None or there is None:
        return []
    pairs = (
        (name, here.field(name).type, there.field(name).type)
        for name in label_names(there.names)
        if name in here.names
    )
    return [
        f"{name} is of type {old} in the folder and {new} now"
        for name, old, new in pairs
        if old != new and any(isinstance(each, pa.ExtensionType) for each in (old, new))
    ]


def _with_schema(folder: Path, kept: Manifest | None, asked: Manifest) -> Manifest:
    """The columns that a folder has stay as they are, whatever a new folder would get."""
    schema = (kept and kept.schema) or schema_of_parts(folder, kept or asked) or asked.schema
    assert schema is not None
    if kept is not None and schema.names != kept.columns:
        types = {field.name: field.type for field in schema}
        schema = pa.schema((name, types.get(name, pa.float64())) for name in kept.columns)
    return replace(kept or asked, schema=schema, columns=schema.names)


def _remove_outdated(path: Path, asked: Manifest) -> None:
    """Where locks do not reach, another shard may have cleared the place and filled it anew."""
    with suppress(FileNotFoundError):
        stamp = read_stamp(path)
        if stamp is None or stamp.fingerprint != asked.fingerprint:
            path.unlink()


def _survey_parts(folder: Path, asked: Manifest, *, overwrite: bool, damaged: bool) -> list[Path]:
    """With no manifest to go by, the parts' own stamps tell which files are ours."""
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
    if (strangers := _strangers(folder)) and not overwrite:
        raise InputError(
            f"{folder} is not empty and holds no results (it has {strangers[0].name}). Results "
            "need a folder of their own, so choose a new or empty one."
        )
    return list(stamps)


def _not_ours(path: Path) -> InputError:
    return InputError(
        f"{path} is in the way, and is damaged or was not written by jaxcontract. Remove it "
        "yourself, or choose another folder."
    )


def _strangers(folder: Path) -> list[Path]:
    """What a reader of Parquet folders would mistake for a part."""
    visible = (path for path in folder.iterdir() if not path.name.startswith(("_", ".")))
    return sorted(path for path in visible if not PART.fullmatch(path.name))


def _refuse_rivals(folder: Path, rivals: Iterable[Shard]) -> None:
    for rival in rivals:
        who = "another run" if rival.total == 1 else f"another run (shard {rival})"
        raise InputError(
            f"{folder} is busy: {who} is writing to it. Wait for that run, stop it, or choose "
            "another folder. Only different shards I/N of one sweep, with one N, run at once."
        )


def _write_manifest(folder: Path, manifest: Manifest) -> None:
    """Where locks do not reach, another shard may write it first and clear our draft away."""
    try:
        manifest.write(folder)
    except FileNotFoundError:
        found = Manifest.read(folder)
        if found is None or found.fingerprint != manifest.fingerprint:
            raise


def _remove_leftovers(folder: Path, shard: Shard) -> None:
    """Remove what killed runs of this shard left. Others may be alive on another node.

    The manifest is in place by now, so no shard still needs a draft of it.
    """
    is_alone = shard.total == 1
    for path in folder.iterdir():
        if draft := DRAFT.fullmatch(path.name):
            part = PART.fullmatch(draft["name"])
            is_mine = part and int(part["number"]) % shard.total == shard.number
            if is_mine or draft["name"] == MANIFEST:
                path.unlink(missing_ok=True)
        elif is_alone and locks.claimant(path) not in (None, shard):
            path.unlink(missing_ok=True)


@contextmanager
def _preparing(folder: Path) -> Iterator[None]:
    """Before any work, a folder that cannot be written is bad input."""
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            raise _write_failure(folder, error) from error
        raise InputError(
            f"Cannot write to {folder}: {reason(error)}. Choose another folder."
        ) from error


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _write_failure(folder, error) from error


def _write_failure(folder: Path, error: OSError) -> JobError:
    full = is_disk_full(error)
    cause = f"the disk or quota is full ({reason(error)})" if full else reason(error)
    return JobError(
        f"Could not write to {folder}: {cause}. The finished parts are safe. "
        f"{'Free some space' if full else 'Put that right'}, then run the same command again to "
        "resume."
    )
