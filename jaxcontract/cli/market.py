"""The commands about one market: `solve` and `simulate`."""

from typing import TYPE_CHECKING, Annotated, Any

import jaxcontract as jc
from jaxcontract.cli.options import Assignments, option, pairs
from jaxcontract.cli.terminal import fixed_point, remark, show, show_table
from jaxcontract.model.terms import (
    ADVICE,
    INVALID,
    ITEMS,
    POLICIES,
    POOLING_RULES,
    PROFITS,
    RISKS,
    SIMULATION_SIZES,
    Status,
)
from jaxcontract.system.errors import InputError, JobError, check_choice, check_count
from jaxcontract.system.progress import spinner

if TYPE_CHECKING:
    from jaxcontract.model.market import Market
    from jaxcontract.settings.product import Settings

_USUAL = {name: usual for name, (usual, _, _) in SIMULATION_SIZES.items()}
COMPILING = "Compiling and solving"


def solve(assignments: Assignments = None) -> None:
    """Show one market under every policy and risk.

    risk= and policy= narrow the table.

    \b
    Example:
      jaxcontract solve w=0.4 scheduled_std=6
    """
    spec, settings = one_market(assignments, lists=("risk", "policy"))
    shown = {"risk": RISKS, "policy": POLICIES}

    with spinner(COMPILING):
        rows = jc.sweep(shown | spec, progress=False).to_arrow().to_pydict()
        require_status(Status[rows["status"][0]], *INVALID)
        spec.pop(ITEMS, None)
        centralized = jc.sweep(spec | {"policy": "centralized"}, progress=False)
    best = centralized.to_arrow()["network_profit"][0].as_py()
    columns = {
        "risk": rows["risk"],
        "policy": rows["policy"],
        **{name: fixed_point(rows[name]) for name in (*PROFITS, "mean_reservation")},
        "of_centralized": [f"{profit / best:.2%}" for profit in rows["network_profit"]],
        "status": rows["status"],
    }
    show_table(list(columns), zip(*columns.values(), strict=True))
    remark_defaults(settings, shown=("risk", "policy"))
    for status in sorted(set(rows["status"]) - {"ok"}):
        remark(f"{status}: {ADVICE[Status[status]]}.")


def simulate(
    assignments: Assignments = None,
    periods: Annotated[int, option("N", "Reservation periods.")] = _USUAL["periods"],
    accesses: Annotated[int, option("N", "Access periods in each.")] = _USUAL["accesses"],
    devices: Annotated[int, option("N", "Co-located devices.")] = _USUAL["devices"],
    pooling: Annotated[str | None, option("RULE", f"Pool: {' or '.join(POOLING_RULES)}.")] = None,
    replenish_cost: Annotated[
        float | None, option("PRICE", "The cost of a shortfall when pooling.")
    ] = None,
    seed: Annotated[int, option("N", "The random seed.")] = 0,
) -> None:
    """Play the market with random demand, beside what the solver expects.

    \b
    Example:
      jaxcontract simulate --periods 2000 --devices 4 --pooling cash --replenish-cost 0.25
    """
    sizes: dict[str, Any] = {"periods": periods, "accesses": accesses, "devices": devices}
    for name, size in sizes.items():
        check_count(f"--{name}", size, *SIMULATION_SIZES[name][1:])
    check_count("--seed", seed, 0, 2**31 - 1)
    if (pooling is None) != (replenish_cost is None):
        raise InputError("--pooling and --replenish-cost go together. Give both, or neither.")
    if pooling is not None:
        check_choice("pooling rule", pooling, POOLING_RULES)
    _, settings = one_market(assignments)
    market, words = load_market(settings)

    with spinner(COMPILING):
        found = jc.simulate(
            market, seed, **words, **sizes, pooling=pooling, replenish_cost=replenish_cost
        )
        require_status(Status(int(found.status)), *ADVICE)
    fields = {name: (name, f"{name}_se", f"expected_{name}") for name in PROFITS}
    rows = [[name, *(float(getattr(found, each)) for each in fields[name])] for name in PROFITS]
    if pooling is not None:
        rows.append(["pooling_gain", float(found.pooling_gain), float(found.pooling_gain_se), None])
    show_table(["", "simulated", "standard_error", "expected" + "_unpooled" * bool(pooling)], rows)
    show(f"Reserved spectrum unused: {float(found.unused_share):.2%}")
    show(f"Demand unserved: {float(found.unserved_share):.2%}")
    remark_defaults(settings)


def one_market(
    assignments: list[str] | None,
    lists: tuple[str, ...] = (),
    remedy: str = "For many, use `jaxcontract sweep`.",
) -> tuple[dict[str, Any], "Settings"]:
    from jaxcontract.settings.load import load_settings
    from jaxcontract.settings.spec import parse_assignments

    pairs(assignments)
    spec = parse_assignments(assignments or ())
    for name, values in spec.items():
        if name not in lists and not (isinstance(values, list) and len(values) == 1):
            raise InputError(f"This command takes one value for {name}. {remedy}")
    return spec, load_settings(spec)


def load_market(settings: "Settings") -> tuple["Market", dict[str, Any]]:
    """The markets in float64, of which one must be valid, and their risk and policy. Starts JAX."""
    import jax

    from jaxcontract.api.plain import call
    from jaxcontract.engine.markets import single_market
    from jaxcontract.model.market import validity

    jax.config.update("jax_enable_x64", True)
    block = settings.block(0, settings.rows)
    market, words = single_market(block, 0 if settings.rows == 1 else slice(None))
    require_status(Status(int(jax.device_get(call(validity, market)).min())), *INVALID)
    return market, {name: words[name] for name in ("risk", "policy")}


def require_status(status: Status, *refused: Status) -> None:
    if status in refused:
        kind = InputError if status in INVALID else JobError
        raise kind(f"The market's status is {status}: {ADVICE[status]}.")


def remark_defaults(settings: "Settings", shown: tuple[str, ...] = ()) -> None:
    from jaxcontract.results.summary import defaults_taken

    if defaulted := {name: each for name, each in settings.defaulted.items() if name not in shown}:
        remark(defaults_taken(defaulted))
