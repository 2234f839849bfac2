"""Reading a results folder, finished or not."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import pyarrow as pa

from jaxcontract.store.columns import label_names, result_schema, schema_with_columns
from jaxcontract.store.destination import MANIFEST
from jaxcontract.store.layout import Layout
from jaxcontract.store.manifest import Manifest
from jaxcontract.store.parts import PART, is_intact, part_name, read_stamp
from jaxcontract.system.errors import InputError, JobError
from jaxcontract.system.files import reason
from jaxcontract.tables.parquet import open_parquet


def part_paths(folder: Path, layout: Layout) -> dict[int, Path]:
    """The files that bear the name of one of the sweep's parts, by the part's number, in order."""
    matches = (PART.fullmatch(path.name) for path in folder.iterdir())
    named = sorted((int(match["number"]), match[0]) for match in matches if match)
    return {
        part: folder / name
        for part, name in named
        if part in layout.parts and name == part_name(part, layout)
    }


def schema_of_parts(folder: Path, manifest: Manifest) -> pa.Schema | None:
    """The Arrow schema of the sweep's first intact part, or None if the folder has no such part."""
    for part, path in part_paths(folder, manifest.layout).items():
        with suppress(FileNotFoundError):
            if manifest.is_finished_part(part, path):
                with open_parquet(path) as file:
                    return file.schema_arrow.remove_metadata()
    return None


class StoredParts:
    """The parts that a folder held when it was opened.

    Opening reads only footers. The rest of a part is checked when its rows are first wanted.

    Attributes:
        folder: The folder, as the caller named it.
        finished: The numbers of the parts whose stamps show that they are this sweep's, in order.
        counts: The number of rows with each status in those parts.
        engines: The devices and precisions that solved those parts.
        layout, options, columns, defaulted, sweep, empty_bounds, curves: The fields of these names
            in the folder's `Manifest`.
    """

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            problem = "is not a folder" if folder.exists() else "does not exist"
            raise InputError(f"{folder} {problem}. Give a folder that a sweep wrote with --out.")
        self.folder: Path | None = folder
        self._absolute_folder = folder.absolute()  # the caller may change directory later
        with self._reading():
            manifest = Manifest.read(folder)
            if manifest is None:
                raise InputError(
                    f"{folder} holds no results: it has no {MANIFEST}. Give a folder that a sweep "
                    "wrote with --out."
                )
            self._manifest = manifest
            self._paths = part_paths(self._absolute_folder, manifest.layout)
        self.layout, self.options = manifest.layout, manifest.options
        self.columns, self.defaulted = manifest.columns, manifest.defaulted
        self.sweep, self.empty_bounds = manifest.sweep, manifest.empty_bounds
        self.curves = manifest.curves

        self.finished: list[int] = []
        self.counts: Counter[str] = Counter()
        self.engines: set[str] = set()
        self._known_intact: set[int] = set()
        with self._reading():
            for part, path in self._paths.items():
                try:
                    stamp = read_stamp(path)
                except FileNotFoundError:  # a running shard has just found it damaged
                    continue
                if stamp and manifest.owns(part, stamp):
                    self.finished.append(part)
                    self.counts.update(stamp.counts)
                    self.engines.add(stamp.engine)

    @cached_property
    def schema(self) -> pa.Schema:
        """The names and types of the columns, from the manifest or else from a part."""
        with self._reading():
            schema = self._manifest.schema or schema_of_parts(self._absolute_folder, self._manifest)
        if schema is not None:
            return schema
        # A folder of release 0.1.0 with no intact part tells no types, so labels count as text.
        labels = dict.fromkeys(label_names(self.columns), pa.string())
        return schema_with_columns(result_schema(labels, self.options), self.columns)

    def table(self, part: int, names: Sequence[str]) -> pa.Table:
        """Read the columns `names` of a finished part.

        Raises:
            JobError: The part cannot be read, is damaged, or has been replaced by another sweep's.
        """
        path = self._paths[part]
        with self._reading():
            is_ours = self._manifest.owns(part, read_stamp(path))
            if not (is_ours and (part in self._known_intact or is_intact(path))):
                raise JobError(
                    f"{self.folder} is unfinished: {path.name} is damaged or has been changed. Run "
                    "the sweep's command again to compute that part anew, or delete the part to "
                    "read the others."
                )
            self._known_intact.add(part)
            with open_parquet(path) as file:
                table = file.read(names).select(names).replace_schema_metadata()
        # Parquet has no times in seconds, and release 0.1.0 could resume with another type of text.
        schema = pa.schema(map(self.schema.field, names))
        return table if table.schema == schema else table.cast(schema)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Report an error of the operating system as a `JobError` that names the file."""
        try:
            yield
        except OSError as error:
            where = error.filename or self.folder
            raise JobError(f"Could not read {where}: {reason(error)}.") from error
