"""The true error of some rows of a benchmark, found by the general solver in float64."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.engine.backend import choose_backend
from jaxcontract.engine.engine import Engine
from jaxcontract.engine.passes import general_only
from jaxcontract.jobs.audit_rows import answers_in, settings_in
from jaxcontract.model.terms import FINITE_MENU, PROFITS, Status
from jaxcontract.settings.options import Options
from jaxcontract.settings.parameters import WORDS


def worst_error(rows: pa.Table, options: Options, device: str | None) -> float | None:
    """Of a profit or fee in these rows of results, as a share of r·K°. None if none can be checked.

    Price lists and demand of one's own have no second solver, so they are left out.
    """
    rows = rows.filter((pc.field("status") == str(Status.OK)) & (pc.field("policy") != FINITE_MENU))
    for name in (f"{kind}_family" for kind in FAMILIES):
        rows = rows.filter(pc.field(name).isin(WORDS[name]))
    if not len(rows):
        return None
    block, found = settings_in(rows), answers_in(rows)
    truth = Engine(options, choose_backend(options, device=device), general_only).solve(block)

    ends = Options(menus=True, types=2)
    centralized = {**block.words, "policy": np.array(WORDS["policy"].index("centralized"), np.int8)}
    best = Engine(ends, choose_backend(ends, device=device)).solve(
        replace(block, words=centralized)
    )
    scale = block.numbers["r"] * best["reservation"][:, -1]

    names = (*PROFITS, "fee") if options.menus else PROFITS
    gaps = np.column_stack([np.abs(found[name] - truth[name]) for name in names]).max(axis=1)
    errors = (gaps / scale)[truth["status"] == Status.OK]
    return float(errors.max()) if errors.size else None
