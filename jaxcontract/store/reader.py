"""Reading a results folder, finished or not."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import pyarrow as pa

from jaxcontract.store.columns import label_names, result_schema
from jaxcontract.store.destination import MANIFEST
from jaxcontract.store.layout import Layout
from jaxcontract.store.manifest import Manifest
from jaxcontract.store.parts import PART, Stamp, is_intact, part_name, read_stamp
from jaxcontract.system.errors import InputError, JobError
from jaxcontract.system.files import reason
from jaxcontract.tables.parquet import open_parquet


def part_paths(folder: Path, layout: Layout) -> dict[int, Path]:
    """The files that bear the name of one of the sweep's parts, in order."""
    matches = (PART.fullmatch(path.name) for path in folder.iterdir())
    named = sorted((int(match["number"]), match[0]) for match in matches if match)
    return {
        part: folder / name
        for part, name in named
        if part in layout.parts and name == part_name(part, layout)
    }


def schema_of_parts(folder: Path, manifest: Manifest) -> pa.Schema | None:
    """That of the sweep's first intact part, if it has one."""
    for part, path in part_paths(folder, manifest.layout).items():
        with suppress(FileNotFoundError):
            if manifest.owns(part, read_stamp(path)) and is_intact(path):
                with open_parquet(path) as file:
                    return file.schema_arrow.remove_metadata()
    return None


class StoredParts:
    """The parts that a folder held when it was opened.

    Opening reads only footers. The rest of a part is checked when its rows are first wanted.
    """

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            problem = "is not a folder" if folder.exists() else "does not exist"
            raise InputError(f"{folder} {problem}. Give a folder that a sweep wrote with --out.")
        self.folder: Path | None = folder
        self._place = folder.absolute()  # the caller may change directory later
        with self._reading():
            manifest = Manifest.read(folder)
            if manifest is None:
                raise InputError(
                    f"{folder} holds no results: it has no {MANIFEST}. Give a folder that a sweep "
                    "wrote with --out."
                )
            self._manifest = manifest
            self._paths = part_paths(self._place, manifest.layout)
        self.layout, self.options = manifest.layout, manifest.options
        self.columns, self.defaulted = manifest.columns, manifest.defaulted
        self.sweep, self.empty_bounds = manifest.sweep, manifest.empty_bounds
        self.curves = manifest.curves

        self.finished: list[int] = []
        self.counts: Counter[str] = Counter()
        self.engines: set[str] = set()
        self._checked: set[int] = set()
        with self._reading():
            for part, path in self._paths.items():
                with suppress(FileNotFoundError):  # another shard has just found it damaged
                    self._admit(part, read_stamp(path))

    @cached_property
    def schema(self) -> pa.Schema:
        with self._reading():
            schema = self._manifest.schema or schema_of_parts(self._place, self._manifest)
        if schema is not None:
            return schema
        labels = dict.fromkeys(label_names(self.columns), pa.string())
        usual = {field.name: field.type for field in result_schema(labels, self.options)}
        return pa.schema((name, usual.get(name, pa.float64())) for name in self.columns)

    def table(self, part: int, names: Sequence[str]) -> pa.Table:
        path = self._paths[part]
        with self._reading():
            is_ours = self._manifest.owns(part, read_stamp(path))
            if not (is_ours and (part in self._checked or is_intact(path))):
                raise JobError(
                    f"{self.folder} is unfinished: {path.name} is damaged or has been changed. Run "
                    "the sweep's command again to compute that part anew, or delete the part to "
                    "read the others."
                )
            self._checked.add(part)
            with open_parquet(path) as file:
                table = file.read(names).select(names).replace_schema_metadata()
        # Parquet has no seconds, and version 0.1.0 could resume with another type of text.
        schema = pa.schema(map(self.schema.field, names))
        return table if table.schema == schema else table.cast(schema)

    def _admit(self, part: int, stamp: Stamp | None) -> None:
        if stamp and self._manifest.owns(part, stamp):
            self.finished.append(part)
            self.counts.update(stamp.counts)
            self.engines.add(stamp.engine)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            where = error.filename or self.folder
            raise JobError(f"Could not read {where}: {reason(error)}.") from error
