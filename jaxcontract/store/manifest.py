"""`_manifest.json`: which sweep a folder holds. It is written once, before any part."""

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
from jaxcontract.store.parts import Stamp
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import write_atomically
from jaxcontract.tables.parquet import with_pandas_types

FORMAT_VERSION = 2
"""Version 2 adds demands of the user's own. A sweep without any writes version 1."""


class DamagedManifestError(InputError):
    """The manifest is there but makes no sense. Running the sweep again restores it."""


@dataclass(frozen=True, kw_only=True)
class Manifest:
    sweep: dict[str, Any]
    options: Options
    layout: Layout
    columns: list[str]
    schema: pa.Schema | None
    """That of every part. Version 0.1.0 left it to the parts to tell."""
    defaulted: Defaults
    empty_bounds: Mapping[str, NDArray[np.bool_]]
    """As `Settings.empty_bounds` gives them. Version 0.1.0 recorded none."""
    versions: dict[str, str]
    curves: Curves

    @classmethod
    def describe(cls, settings: Settings, options: Options) -> Self:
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
        """The folder's manifest, or None if it has none."""
        path = folder / MANIFEST
        try:
            fields = json.loads(path.read_bytes())
            _check_format(fields, path)
            manifest = cls(
                sweep=dict(fields["sweep"]),
                options=Options(**fields["options"]),
                layout=Layout(fields["rows"], fields["part_rows"]),
                columns=list(fields["columns"]),
                schema=_decoded(fields["schema"]) if "schema" in fields else None,
                defaulted=dict(fields["defaulted"]),
                empty_bounds={
                    name: _unpacked(text)
                    for name, text in dict(fields.get("empty_bounds", {})).items()
                },
                versions=dict(fields["versions"]),
                curves={
                    name: {kind: Curve.decode(text) for kind, text in dict(own).items()}
                    for name, own in dict(fields.get("demands", {})).items()
                },
            )
            if digests_of(manifest.curves) != manifest.sweep.get("demands", {}):
                raise ValueError("the demands do not match their checksums")
            if manifest.fingerprint != fields["fingerprint"]:
                raise ValueError("the content does not match its fingerprint")
            if manifest.schema is not None and manifest.schema.names != manifest.columns:
                raise ValueError("the schema does not match the columns")
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, zlib.error) as error:
            raise DamagedManifestError(
                f"{path} is damaged. Run the sweep that wrote the folder again: it restores the "
                "manifest and keeps the finished parts."
            ) from error
        return manifest

    def write(self, folder: Path) -> None:
        assert self.schema is not None
        fields: dict[str, object] = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION if self.curves else 1,
            "fingerprint": self.fingerprint,
            **self._identity(),
            "columns": self.columns,
            "defaulted": self.defaulted,
            "empty_bounds": {name: _packed(each) for name, each in self.empty_bounds.items()},
            "versions": self.versions,
            "schema": base64.b64encode(self.schema.serialize()).decode(),
        }
        if self.curves:
            fields["demands"] = {
                name: {kind: each.encode() for kind, each in own.items()}
                for name, own in self.curves.items()
            }
        with write_atomically(folder / MANIFEST) as stream:
            stream.write(json.dumps(fields, indent=1).encode() + b"\n")

    @cached_property
    def fingerprint(self) -> str:
        """Marks the parts that belong to this sweep."""
        return hashlib.sha256(json.dumps(self._identity(), sort_keys=True).encode()).hexdigest()

    def owns(self, part: int, stamp: Stamp | None) -> bool:
        """Whether a file with this stamp is that part of this sweep."""
        return stamp is not None and (stamp.fingerprint, stamp.part) == (self.fingerprint, part)

    def differences(self, asked: "Manifest") -> list[str]:
        """How the sweep `asked` for differs from this one, in words."""
        here, there = _facts(self), _facts(asked)
        found = [
            f"{name} is {_brief(here.get(name))} in the folder and {_brief(there.get(name))} now"
            for name in here | there
            if here.get(name) != there.get(name)
        ]
        if not found and self.sweep != asked.sweep:
            found.append(f"the order is {_order(self)} in the folder and {_order(asked)} now")
        return found

    def may_hold_a_misread_table(self, asked: "Manifest") -> bool:
        """Whether the same file may have given both tables, though they differ."""
        here, there = (
            [axis for axis in each.sweep["axes"] if "table" in axis] for each in (self, asked)
        )
        return (
            self.versions.get("jaxcontract") == "0.1.0" and bool(here and there) and here != there
        )

    def _identity(self) -> dict[str, object]:
        return {**asdict(self.layout), "options": asdict(self.options), "sweep": self.sweep}


def stored_curves(folder: Path) -> Curves:
    """The demands that a folder holds. Whatever is wrong with it is left for the sweep to say."""
    with suppress(InputError, OSError):
        if (manifest := Manifest.read(folder)) is not None:
            return manifest.curves
    return {}


def _packed(flags: NDArray[np.bool_]) -> str:
    return base64.b64encode(zlib.compress(np.packbits(flags).tobytes())).decode()


def _unpacked(text: str) -> NDArray[np.bool_]:
    return np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)) > 0


def _decoded(text: str) -> pa.Schema:
    try:
        return with_pandas_types(lambda: pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text))))
    except (pa.ArrowException, OSError) as error:
        raise ValueError("the schema is unreadable") from error


def _check_format(fields: object, path: Path) -> None:
    if not isinstance(fields, dict) or "format_version" not in fields:
        raise KeyError("format_version")
    if fields["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path.parent} is in results format version {fields['format_version']}, which is "
            f"newer than version {FORMAT_VERSION}, the latest that jaxcontract {__version__} "
            "knows. Upgrade jaxcontract to use this folder."
        )


def _facts(manifest: Manifest) -> dict[str, str]:
    """Each option and parameter, with what it is in words."""
    facts = {name: str(value) for name, value in asdict(manifest.options).items()}
    facts |= {name: str(value) for name, value in manifest.sweep["fixed"].items()}
    for name, own in manifest.sweep.get("demands", {}).items():
        facts |= {
            f"the {kind} demand {name}": f"a table with checksum {each}"
            for kind, each in own.items()
        }
    for axis in manifest.sweep["axes"]:
        if "table" in axis:
            facts["the table"] = f"{axis['table']:,} rows"
            facts |= {
                name: f"a column with checksum {each}" for name, each in axis["columns"].items()
            }
        elif "values" in axis:
            facts[axis["name"]] = ",".join(map(str, axis["values"]))
        else:
            facts |= {
                name: str(axis[name]) for name in ("samples", "design", "seed") if name in axis
            }
            for each in axis.get("ranges", [axis]):
                parts = [each[key] for key in ("from", "to", "count") if key in each]
                facts[each["name"]] = ":".join(map(str, parts)) + ":log" * each["log"]
    return facts


def _brief(fact: str | None) -> str:
    return "not given" if fact is None else fact if len(fact) < 80 else f"{fact[:50]}…{fact[-20:]}"


def _order(manifest: Manifest) -> str:
    return ", ".join(axis.get("name", next(iter(axis))) for axis in manifest.sweep["axes"])
