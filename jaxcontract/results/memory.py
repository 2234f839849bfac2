"""Results that were never written. They offer the same parts as a folder does."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxcontract.settings.block import Outputs
from jaxcontract.settings.options import Options
from jaxcontract.settings.product import Settings
from jaxcontract.store.columns import count_statuses, result_schema, result_table
from jaxcontract.store.layout import Layout


@dataclass
class MemoryParts:
    settings: Settings
    options: Options
    layout: Layout
    outputs: Outputs
    engines: set[str]
    folder: Path | None = None

    def __post_init__(self) -> None:
        self.schema = result_schema(
            self.settings.label_types, self.options, self.settings.parameters
        )
        self.columns, self.defaulted = self.schema.names, self.settings.defaulted
        self.curves = self.settings.curves
        self.finished = list(self.layout.parts)
        self.counts = Counter(count_statuses(self.outputs["status"]))

    @cached_property
    def sweep(self) -> dict[str, Any]:
        return self.settings.describe()

    @cached_property
    def empty_bounds(self) -> Mapping[str, np.ndarray]:
        return self.settings.empty_bounds()

    def table(self, part: int, names: Sequence[str]) -> pa.Table:
        start, stop = self.layout.span(part)
        outputs = {name: values[start:stop] for name, values in self.outputs.items()}
        schema = pa.schema(map(self.schema.field, names))
        return result_table(self.settings.block(start, stop), outputs, schema)
