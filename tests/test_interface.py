"""Whatever a release offered is still there."""

import inspect
import tomllib

import typer
from packaging.requirements import Requirement

import jaxcontract as jc
from jaxcontract.cli.main import app
from tests.helpers import ROOT


def offered():
    """Each public name, member, argument and flag."""

    def with_arguments(path, thing):
        yield path
        if inspect.isfunction(thing):
            for place, each in enumerate(inspect.signature(thing).parameters.values()):
                is_positional = each.kind is each.POSITIONAL_OR_KEYWORD
                yield f"{path}({each.name}{f' at {place}' * is_positional})"

    for name in jc.__all__:
        thing = getattr(jc, name)
        yield from with_arguments(name, thing)
        if inspect.isclass(thing):
            own = [kind for kind in thing.__mro__ if kind.__module__.startswith("jaxcontract")]
            members = {
                each for kind in own for each in (*vars(kind), *inspect.get_annotations(kind))
            }
            for member in sorted(each for each in members if not each.startswith("_")):
                yield from with_arguments(f"{name}.{member}", getattr(thing, member, None))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"{name} {flag}" for each in command.params for flag in each.opts if "-" in flag
        )


def test_nothing_of_version_0_1_0_is_gone():
    released = (ROOT / "tests" / "stored" / "interface_0.1.0.txt").read_text().splitlines()
    assert released and set(released) - set(offered()) == set()


def test_requirements_keep_out_a_broken_optax_and_offer_cuda_12():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    required = {each.name: each for each in map(Requirement, project["dependencies"])}
    assert "0.2.7" not in required["optax"].specifier
    assert Requirement(*project["optional-dependencies"]["cuda12"]).extras == {"cuda12"}
