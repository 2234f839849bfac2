"""The commands about one market, `solve` and `simulate`, and how a market is given to them."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated, Any

import jaxcontract as jc
from jaxcontract.cli.options import Assignments, option, split_assignments
from jaxcontract.cli.output import COMPILING, fixed_point, remark, remark_defaults, show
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
from jaxcontract.system.text import aligned_table

if TYPE_CHECKING:
    from jaxcontract.settings.product import Settings

_PERIODS = SIMULATION_SIZES["periods"][0]
_ACCESSES = SIMULATION_SIZES["accesses"][0]
_DEVICES = SIMULATION_SIZES["devices"][0]


def solve(assignments: Assignments = None) -> None:
    """Show one market under every policy and risk.

    To show fewer rows, name the risks or the policies, as in risk=db policy=contract.

    \b
    Example:
      jaxcontract solve w=0.4 scheduled_std=6
    """
    spec, settings = parse_market(assignments, may_vary=("risk", "policy"))
    every_case = {"risk": RISKS, "policy": POLICIES}

    with spinner(COMPILING):
        rows = jc.sweep(every_case | spec, progress=False).to_arrow().to_pydict()
        refuse_status(Status[rows["status"][0]], INVALID)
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
    show(aligned_table(columns, zip(*columns.values(), strict=True)))
    remark_defaults(settings.defaulted, unless=("risk", "policy"))
    for status in sorted(set(rows["status"]) - {"ok"}):
        remark(f"{status}: {ADVICE[Status[status]]}.")


def simulate(
    assignments: Assignments = None,
    periods: Annotated[int, option("N", "The number of reservation periods.")] = _PERIODS,
    accesses: Annotated[int, option("N", "The access periods in each reservation.")] = _ACCESSES,
    devices: Annotated[int, option("N", "The number of co-located devices.")] = _DEVICES,
    pooling: Annotated[
        str | None,
        option("RULE", f"Pool the devices' reservations by a rule: {' or '.join(POOLING_RULES)}."),
    ] = None,
    replenish_cost: Annotated[
        float | None, option("PRICE", "With --pooling, the cost of each unit of a shortfall.")
    ] = None,
    seed: Annotated[int, option("N", "The random seed.")] = 0,
) -> None:
    """Simulate one market, and compare its profits with the expected ones.

    \b
    Example:
      jaxcontract simulate --periods 2000 --devices 4 --pooling cash --replenish-cost 0.25
    """
    sizes: dict[str, Any] = {"periods": periods, "accesses": accesses, "devices": devices}
    for name, size in sizes.items():
        _, least, most = SIMULATION_SIZES[name]
        check_count(f"--{name}", size, least, most)
    check_count("--seed", seed, 0, 2**31 - 1)
    if (pooling is None) != (replenish_cost is None):
        raise InputError("--pooling and --replenish-cost go together. Give both, or neither.")
    if pooling is not None:
        check_choice("pooling rule", pooling, POOLING_RULES)
    _, settings = parse_market(assignments)
    market, risk, policy = load_market(settings)

    with spinner(COMPILING):
        simulation = jc.simulate(
            market,
            seed,
            risk=risk,
            policy=policy,
            pooling=pooling,
            replenish_cost=replenish_cost,
            **sizes,
        )
        refuse_status(Status(int(simulation.status)))
    _show_simulation(simulation, is_pooled=pooling is not None)
    remark_defaults(settings.defaulted)


def _show_simulation(simulation: "jc.Simulation", *, is_pooled: bool) -> None:
    """Print each simulated profit with its standard error and its expectation, and the waste."""

    def figure(name: str) -> float:
        return float(getattr(simulation, name))

    rows: list[list[object]] = [
        [name, figure(name), figure(f"{name}_se"), figure(f"expected_{name}")] for name in PROFITS
    ]
    if is_pooled:
        rows.append(["pooling_gain", figure("pooling_gain"), figure("pooling_gain_se"), None])
    expected = "expected_unpooled" if is_pooled else "expected"
    show(aligned_table(["", "simulated", "standard_error", expected], rows))
    show(f"Reserved spectrum unused: {figure('unused_share'):.2%}")
    show(f"Demand unserved: {figure('unserved_share'):.2%}")


def parse_market(
    assignments: list[str] | None,
    may_vary: Collection[str] = (),
    remedy: str = "For many, use `jaxcontract sweep`.",
) -> tuple[dict[str, Any], "Settings"]:
    """Parse the NAME=VALUE arguments of a command that takes one market.

    Args:
        assignments: The arguments as they were typed.
        may_vary: The parameters that may have several values all the same.
        remedy: What to advise if another parameter has several.

    Returns:
        The parameters in the shape of a sweep file, and the settings that they make.
    """
    from jaxcontract.settings.load import load_settings
    from jaxcontract.settings.spec import parse_assignments

    split_assignments(assignments)  # for its message about an argument of another form
    spec = parse_assignments(assignments or ())
    for name, values in spec.items():
        is_single = isinstance(values, list) and len(values) == 1
        if not is_single and name not in may_vary:
            raise InputError(f"This command takes one value for {name}. {remedy}")
    return spec, load_settings(spec)


def load_market(settings: "Settings") -> tuple["jc.Market", str, str]:
    """Start JAX in float64, and return the market, the risk and the policy of some settings.

    Several rows of settings give a batch of markets, of which at least one must be valid.
    """
    import jax

    from jaxcontract.api.plain import call
    from jaxcontract.engine.markets import single_market
    from jaxcontract.model.market import validity

    jax.config.update("jax_enable_x64", True)
    block = settings.block(0, settings.rows)
    market, words = single_market(block, 0 if settings.rows == 1 else slice(None))
    best_status = jax.device_get(call(validity, market)).min()
    refuse_status(Status(int(best_status)), INVALID)
    return market, words["risk"], words["policy"]


def refuse_status(status: Status, refused: Collection[Status] = tuple(ADVICE)) -> None:
    """End the command if a market's status is among the `refused`, by default any but `ok`.

    An invalid market is an `InputError`, and one that the solver failed on is a `JobError`.
    """
    if status in refused:
        error = InputError if status in INVALID else JobError
        raise error(f"The market's status is {status}: {ADVICE[status]}.")
