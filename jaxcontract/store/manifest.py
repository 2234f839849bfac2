"""`_manifest.json`, which says what sweep a folder holds.

It is written before any part, and does not change as the sweep goes on. So it says nothing of which
parts are finished: their own stamps do.
"""

import base64
import hashlib
import json
import platform
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcontract._version import __version__
from jaxcontract.demand.curve import Curve, Curves, digests_of
from jaxcontract.settings.options import Options
from jaxcontract.settings.product import Defaults, Settings
from jaxcontract.store.columns import result_schema
from jaxcontract.store.destination import FORMAT, MANIFEST
from jaxcontract.store.layout import Layout
from jaxcontract.store.parts import Stamp, is_intact, read_stamp
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import write_atomically
from jaxcontract.tables.parquet import with_pandas_types

FORMAT_VERSION = 2
"""The newest version of the folder format. Version 2 adds demands of the user's own, and a sweep
without any still writes version 1."""


class DamagedManifestError(InputError):
    """The manifest is there but makes no sense. Running the sweep again restores it."""


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The description of a sweep, which a folder holds or a user has asked for."""

    sweep: dict[str, Any]
    """The sweep's axes, fixed values and checksums of demands, from `Settings.describe`."""
    options: Options
    """The options that shape the answers, such as their precision and whether menus are kept."""
    layout: Layout
    """How the rows are cut into parts."""
    columns: list[str]
    """The names of the columns of every part, in order."""
    schema: pa.Schema | None
    """The Arrow schema of every part. It is None in a folder of release 0.1.0, which stored it only
    in the parts."""
    defaulted: Defaults
    """The parameters in use that the sweep did not give, with their defaults. A bound has None."""
    empty_bounds: Mapping[str, NDArray[np.bool_]]
    """For each bound that a table of settings gives, which of the table's rows left it empty.
    Release 0.1.0 recorded none."""
    versions: dict[str, str]
    """The versions of jaxcontract, its main libraries and Python that wrote the manifest."""
    curves: Curves
    """The demands of the user's own that the sweep uses."""

    @classmethod
    def describe(cls, settings: Settings, options: Options) -> Self:
        """The manifest that a new folder would get for this sweep."""
        schema = result_schema(settings.label_types, options, settings.parameters)
        libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "pyarrow")}
        return cls(
            sweep=json.loads(json.dumps(settings.describe())),  # as it will be read back
            options=options,
            layout=Layout.choose(settings, options),
            columns=schema.names,
            schema=schema,
            defaulted=settings.defaulted,
            empty_bounds=settings.empty_bounds(),
            versions={"jaxcontract": __version__, **libraries, "python": platform.python_version()},
            curves=settings.curves,
        )

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """The folder's manifest, or None if it has none.

        Raises:
            DamagedManifestError: The file is malformed, or contradicts itself.
            InputError: The folder is in a newer format than this release knows.
        """
        path = folder / MANIFEST
        try:
            fields = json.loads(path.read_bytes())
            _check_format(fields, path)
            return cls._from_fields(fields)
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, zlib.error) as error:
            raise DamagedManifestError(
                f"{path} is damaged. Run the sweep that wrote the folder again: it restores the "
                "manifest and keeps the finished parts."
            ) from error

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        """Make a manifest from its JSON. `dict` and `list` refuse a field of the wrong kind."""
        empty_bounds = dict(fields.get("empty_bounds", {}))
        manifest = cls(
            sweep=dict(fields["sweep"]),
            options=Options(**fields["options"]),
            layout=Layout(fields["rows"], fields["part_rows"]),
            columns=list(fields["columns"]),
            schema=_decode_schema(fields["schema"]) if "schema" in fields else None,
            defaulted=dict(fields["defaulted"]),
            empty_bounds={name: _decode_flags(text) for name, text in empty_bounds.items()},
            versions=dict(fields["versions"]),
            curves={
                name: {kind: Curve.decode(text) for kind, text in dict(by_kind).items()}
                for name, by_kind in dict(fields.get("demands", {})).items()
            },
        )
        if digests_of(manifest.curves) != manifest.sweep.get("demands", {}):
            raise ValueError("the demands do not match their checksums")
        if manifest.fingerprint != fields["fingerprint"]:
            raise ValueError("the content does not match its fingerprint")
        if manifest.schema is not None and manifest.schema.names != manifest.columns:
            raise ValueError("the schema does not match the columns")
        return manifest

    def write(self, folder: Path) -> None:
        """Write the manifest into a folder, atomically."""
        assert self.schema is not None
        fields: dict[str, object] = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION if self.curves else 1,
            "fingerprint": self.fingerprint,
            **self._identity(),
            "columns": self.columns,
            "defaulted": self.defaulted,
            "empty_bounds": {
                name: _encode_flags(flags) for name, flags in self.empty_bounds.items()
            },
            "versions": self.versions,
            "schema": base64.b64encode(self.schema.serialize()).decode(),
        }
        if self.curves:
            fields["demands"] = {
                name: {kind: curve.encode() for kind, curve in by_kind.items()}
                for name, by_kind in self.curves.items()
            }
        with write_atomically(folder / MANIFEST) as stream:
            stream.write(json.dumps(fields, indent=1).encode() + b"\n")

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of the sweep, its options and its layout. Every part's stamp repeats it."""
        return hashlib.sha256(json.dumps(self._identity(), sort_keys=True).encode()).hexdigest()

    def owns(self, part: int, stamp: Stamp | None) -> bool:
        """Whether a file with this `stamp` is the part of this sweep with the number `part`."""
        return stamp is not None and (stamp.fingerprint, stamp.part) == (self.fingerprint, part)

    def is_finished_part(self, part: int, path: Path) -> bool:
        """Whether the file at `path` is this sweep's `part`, with every byte as it was written."""
        return self.owns(part, read_stamp(path)) and is_intact(path)

    def differences(self, asked: "Manifest") -> list[str]:
        """A clause for each way in which the sweep `asked` for differs from this stored one."""
        stored, wanted = _facts(self), _facts(asked)
        clauses = []
        for name in stored | wanted:
            old, new = stored.get(name), wanted.get(name)
            if old != new:
                clauses.append(f"{name} is {_shown(old)} in the folder and {_shown(new)} now")
        if not clauses and self.sweep != asked.sweep:
            clauses.append(f"the order is {_order(self)} in the folder and {_order(asked)} now")
        return clauses

    def may_hold_a_misread_table(self, asked: "Manifest") -> bool:
        """Whether this stored sweep's table may differ from the one `asked` for by a misreading.

        Release 0.1.0 read some files wrongly, so an unchanged file can give another table today.
        """
        stored = [axis for axis in self.sweep["axes"] if "table" in axis]
        wanted = [axis for axis in asked.sweep["axes"] if "table" in axis]
        tables_differ = bool(stored and wanted) and stored != wanted
        return tables_differ and self.versions.get("jaxcontract") == "0.1.0"

    def _identity(self) -> dict[str, object]:
        """The fields of the file from which the fingerprint is taken."""
        return {**asdict(self.layout), "options": asdict(self.options), "sweep": self.sweep}


def stored_curves(folder: Path) -> Curves:
    """The demands of the user's own that a folder holds.

    A folder that cannot be read has none. What is wrong with it is left for the sweep to say.
    """
    with suppress(InputError, OSError):
        if (manifest := Manifest.read(folder)) is not None:
            return manifest.curves
    return {}


def _encode_flags(flags: NDArray[np.bool_]) -> str:
    """A bit for each flag, in zlib and Base64."""
    return base64.b64encode(zlib.compress(np.packbits(flags).tobytes())).decode()


def _decode_flags(text: str) -> NDArray[np.bool_]:
    """The flags that `_encode_flags` was given, padded with False to a multiple of eight."""
    return np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)) > 0


def _decode_schema(text: str) -> pa.Schema:
    """A schema from Arrow's IPC format in Base64."""
    try:
        return with_pandas_types(lambda: pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text))))
    except (pa.ArrowException, OSError) as error:
        raise ValueError("the schema is unreadable") from error


def _check_format(fields: object, path: Path) -> None:
    """Refuse a format that is too new, before its other fields can look like damage."""
    if not isinstance(fields, dict) or "format_version" not in fields:
        raise KeyError("format_version")
    if fields["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path.parent} is in results format version {fields['format_version']}, which is "
            f"newer than version {FORMAT_VERSION}, the latest that jaxcontract {__version__} "
            "knows. Upgrade jaxcontract to use this folder."
        )


def _facts(manifest: Manifest) -> dict[str, str]:
    """Each option, parameter and demand of a sweep, with its value in words, for messages."""
    facts = {name: str(value) for name, value in asdict(manifest.options).items()}
    facts |= {name: str(value) for name, value in manifest.sweep["fixed"].items()}
    for name, digests in manifest.sweep.get("demands", {}).items():
        for kind, digest in digests.items():
            facts[f"the {kind} demand {name}"] = f"a table with checksum {digest}"
    for axis in manifest.sweep["axes"]:
        facts |= _axis_facts(axis)
    return facts


def _axis_facts(axis: dict[str, Any]) -> dict[str, str]:
    """The facts of one axis, which is a table, a list of values, a range or a sample of ranges."""
    if "table" in axis:
        checksums = axis["columns"].items()
        columns = {name: f"a column with checksum {checksum}" for name, checksum in checksums}
        return {"the table": f"{axis['table']:,} rows"} | columns
    if "values" in axis:
        return {axis["name"]: ",".join(map(str, axis["values"]))}
    sampling = ["samples", "design", "seed"]
    facts = {name: str(axis[name]) for name in sampling if name in axis}
    for interval in axis.get("ranges", [axis]):
        text = ":".join(str(interval[key]) for key in ("from", "to", "count") if key in interval)
        facts[interval["name"]] = f"{text}:log" if interval["log"] else text
    return facts


def _shown(fact: str | None) -> str:
    """A fact as a message shows it, with the middle of a long one left out."""
    if fact is None:
        return "not given"
    return fact if len(fact) < 80 else f"{fact[:50]}…{fact[-20:]}"


def _order(manifest: Manifest) -> str:
    """The sweep's axes in order. A table or a sample has no name, and goes by its first key."""
    return ", ".join(axis.get("name", next(iter(axis))) for axis in manifest.sweep["axes"])
