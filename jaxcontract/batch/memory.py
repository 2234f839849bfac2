"""Results that were never written. They offer the same parts as a folder does."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxcontract.batch.block import Options, Outputs
from jaxcontract.batch.columns import Rows, count_statuses, result_schema, result_table
from jaxcontract.batch.layout import Layout
from jaxcontract.batch.settings.settings import Settings


class MemoryParts:
    folder: Path | None = None

    def __init__(
        self,
        settings: Settings,
        options: Options,
        layout: Layout,
        outputs: Outputs,
        engines: set[str],
    ) -> None:
        self._settings, self.outputs = settings, outputs
        self.options, self.layout, self.engines = options, layout, engines
        self.schema = result_schema(settings.label_types, options)
        self.columns = self.schema.names
        self.defaulted, self.finished = settings.defaulted, list(layout.parts)
        self.counts = Counter(count_statuses(outputs["status"]))

    @cached_property
    def sweep(self) -> dict[str, Any]:
        return self._settings.describe()

    def table(self, part: int, names: Sequence[str]) -> pa.Table:
        start, stop = self.layout.span(part)
        outputs = {name: values[start:stop] for name, values in self.outputs.items()}
        schema = pa.schema(map(self.schema.field, names))
        return result_table(Rows.of(self._settings, start, stop), outputs, schema)
