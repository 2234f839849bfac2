"""Whatever a release offered is still there."""

import inspect
import tomllib

import pytest
import typer
from packaging.requirements import Requirement

import jaxcontract as jc
from jaxcontract.cli.main import app
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options
from jaxcontract.store.columns import result_schema
from tests.helpers import ROOT


def offered():
    """Each public name, member, argument, default, command, flag and result column."""

    def with_arguments(path, thing):
        yield path
        if inspect.isfunction(thing):
            for place, each in enumerate(inspect.signature(thing).parameters.values()):
                is_positional = each.kind is each.POSITIONAL_OR_KEYWORD
                yield f"{path}({each.name}{f' at {place}' * is_positional})"
                if each.default is not each.empty:
                    yield f"{path}({each.name}={each.default!r})"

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
        yield f"jaxcontract {name}"
        yield from (
            f"{name} {flag}" for each in command.params for flag in each.opts if "-" in flag
        )
    settings = load_settings({"policy": "finite_menu", "items": 2, "samples": 2, "w": "0.4:0.6"})
    schema = result_schema(settings.label_types, Options(menus=True), settings.parameters)
    yield from (f"column {field.name}: {field.type}" for field in schema)


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_nothing_that_was_released_is_gone(version):
    released = (ROOT / "tests" / "stored" / f"interface_{version}.txt").read_text().splitlines()
    assert released and set(released) - set(offered()) == set()


def test_requirements_keep_out_a_broken_optax_and_offer_cuda_12():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    required = {each.name: each for each in map(Requirement, project["dependencies"])}
    assert "0.2.7" not in required["optax"].specifier
    assert Requirement(*project["optional-dependencies"]["cuda12"]).extras == {"cuda12"}
