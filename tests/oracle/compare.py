"""Errors against the oracle as shares of the tolerances, so that anything above 1 is wrong."""

from functools import cache

import numpy as np
import pandas as pd

from tests.oracle.policies import PROFITS, solve

# Stated here again, so that loosening the package's tolerances cannot pass the tests.
TOLERANCES = {"float64": (1e-8, 1e-7), "float32": (1e-4, 1e-4)}


def errors(settings, answers, dtype="float64"):
    """A table with a row for each setting and a column for each answer that is given.

    `answers` maps result names to arrays with a row for each setting. `reservation` and `fee` come
    together, on even types. A NaN in place of a number counts as an infinite error.
    """
    names = (*PROFITS, "mean_reservation", "cutoff", "reservation", "fee")
    answers = {name: np.asarray(answers[name], float) for name in names if name in answers}
    shares = [
        _row_errors(setting, {name: values[row] for name, values in answers.items()}, dtype)
        for row, setting in enumerate(settings.to_dict("records"))
    ]
    return pd.DataFrame(shares, index=settings.index).fillna(np.inf)


def sweep_errors(settings, results):
    """`errors` for what `jc.sweep(settings)` returned, and each row's status."""
    table = results.to_pandas()
    answers = dict(table.items())
    if results.options.menus:
        menus = results.menus()
        answers |= {"reservation": menus.reservation, "fee": menus.fee}
    status = pd.Series(table["status"].astype(str).to_numpy(), index=settings.index)
    return errors(settings, answers, results.options.dtype), status


def _truth(setting, types):
    """Tests in one process share their settings' solutions, and fewer types come from the 257."""
    step, rest = divmod(256, types - 1)
    if rest:
        return solve(setting, types)
    truth = _solved_once(tuple(item for item in setting.items() if not pd.isna(item[1])))
    menus = {name: getattr(truth, name)[::step] for name in ("xi", "reservation", "fee")}
    return truth._replace(**menus, other_side=tuple(each[::step] for each in truth.other_side))


@cache
def _solved_once(setting):
    return solve(dict(setting), 257)


def _row_errors(setting, answer, dtype):
    truth = _truth(setting, len(answer["fee"]) if "fee" in answer else 2)
    spectrum, money = np.multiply(TOLERANCES[dtype], (truth.top_reservation, truth.money_scale))
    allowed = dict.fromkeys(PROFITS, money) | dict.fromkeys(
        ("mean_reservation", "cutoff"), spectrum
    )
    shares = {
        name: abs(answer[name] - getattr(truth, name)) / allowed[name]
        for name in allowed
        if name in answer
    }
    if "cutoff" in answer and np.isnan(truth.cutoff):
        shares["cutoff"] = 0.0 if np.isnan(answer["cutoff"]) else np.inf
    if "fee" in answer:
        own, other = (
            np.abs(
                [(answer["reservation"] - reservation) / spectrum, (answer["fee"] - fee) / money]
            )
            for reservation, fee in ((truth.reservation, truth.fee), truth.other_side)
        )
        # A type within tolerance of a jump may take either side, but a whole item.
        crosses = (np.abs(truth.xi - truth.cutoff) <= spectrum) & (other.max(0) < own.max(0))
        shares["reservation"], shares["fee"] = np.where(crosses, other, own).max(1)
    return shares
