"""Arrays as users give them, and the frozen records in which JAX carries them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Generic, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.tree_util import GetAttrKey, KeyPath
from jax.typing import ArrayLike

from jaxcontract.system.errors import InputError

Real: TypeAlias = ArrayLike | Sequence[float]
"""A number or an array of them, as a user gives it."""
Number: TypeAlias = float | Array
"""An array, or a constant that costs the compiler nothing."""
Flag: TypeAlias = bool | Array
"""A switch that may be an array, so that one compiled program serves both of its settings."""
PyTree: TypeAlias = Any
"""Arrays in any nest of containers, which Python's types cannot describe."""
Structure: TypeAlias = Any
"""A pytree without its arrays: JAX's `PyTreeDef`, which type checkers cannot see into."""

Tree = TypeVar("Tree")
"""A pytree whose type a function keeps."""
_Given = TypeVar("_Given", contravariant=True)


class Field(Generic[_Given]):
    """The annotation of a field that takes what a user gives, and is an array in the solver.

    It is a descriptor for type checkers alone, and is never instantiated.
    """

    def __get__(self, record: object, owner: type) -> Array:
        raise NotImplementedError

    def __set__(self, record: object, value: _Given) -> None:
        raise NotImplementedError


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(field,))
def pytree(cls: type[Tree]) -> type[Tree]:
    """Make a class a frozen, keyword-only dataclass, and register it as a pytree.

    Its fields are the pytree's children, except for those that are declared with `static()`.
    """
    has_repr = cls.__repr__ is not object.__repr__
    record = dataclass(frozen=True, kw_only=True, eq=False, repr=not has_repr)(cls)
    declared = fields(record)  # type: ignore[arg-type]
    fixed = [entry.name for entry in declared if entry.metadata.get("static")]
    traced = [entry.name for entry in declared if entry.name not in fixed]
    keys = list(map(GetAttrKey, traced))

    # With `register_dataclass`, JAX 0.10 finds the structures of two classes equal if they have as
    # many fields. `jit` then runs one family's code for another, in about 1 process in 100. So the
    # class is made a part of the static data, which is compared.
    def flatten(value: Tree) -> tuple[list[Any], tuple[Any, ...]]:
        static_data = (record, *(getattr(value, name) for name in fixed))
        return [getattr(value, name) for name in traced], static_data

    def flatten_with_keys(value: Tree) -> tuple[list[tuple[GetAttrKey, Any]], tuple[Any, ...]]:
        children, static_data = flatten(value)
        return list(zip(keys, children, strict=True)), static_data

    def unflatten(static_data: tuple[Any, ...], children: Iterable[Any]) -> Tree:
        values = *static_data[1:], *children
        return record(**dict(zip(fixed + traced, values, strict=True)))

    jax.tree_util.register_pytree_with_keys(record, flatten_with_keys, unflatten, flatten)
    return record


def static(**options: Any) -> Any:
    """Declare a field of a `pytree` class that is part of the structure, and so is never traced.

    The options are passed to `dataclasses.field`.
    """
    return field(metadata={"static": True}, **options)


def as_arrays(tree: PyTree) -> PyTree:
    """Convert every leaf, be it a list, a pandas Series or a large integer, to what `jit` takes.

    Python's and NumPy's integers become floats, and JAX's arrays stay as they are. A leaf that is
    not made of real numbers raises `InputError`.
    """

    def convert(path: KeyPath, leaf: object) -> ArrayLike:
        if isinstance(leaf, jax.Array | float):
            return leaf
        if isinstance(leaf, int):
            return float(leaf)
        if isinstance(leaf, list) and any(isinstance(each, jax.Array) for each in leaf):
            return jnp.asarray(leaf)
        values = np.asarray(leaf)
        if values.dtype.kind not in "fiub":
            name = _field_name(path) or "an argument"
            raise InputError(f"Expected real numbers for {name}, not {leaf!r}.")
        return values if values.dtype.kind == "f" else values.astype(float)

    return jax.tree.map_with_path(convert, tree, is_leaf=lambda leaf: isinstance(leaf, list))


def common_shape(tree: PyTree) -> tuple[int, ...]:
    """Return the shape to which all leaves broadcast, or raise `InputError` if there is none."""
    leaves = jax.tree.leaves_with_path(as_arrays(tree))
    try:
        return np.broadcast_shapes(*(np.shape(leaf) for _, leaf in leaves))
    except ValueError:
        shapes = (f"{_field_name(path)} {np.shape(leaf)}" for path, leaf in leaves if np.ndim(leaf))
        raise InputError(
            f"These shapes do not broadcast together: {', '.join(shapes)}. For a grid, give each "
            "array an axis of its own, as in w[:, None]."
        ) from None


def _field_name(path: KeyPath) -> str:
    """Return the name of the innermost field on a path, by which a message names a leaf."""
    return jax.tree_util.keystr(path).rpartition(".")[2]


def common_type(tree: PyTree) -> np.dtype:
    """Return the floating dtype to which JAX promotes the tree's leaves, of 32 bits at least."""
    return jnp.promote_types(jnp.result_type(float, *jax.tree.leaves(tree)), jnp.float32)


def aligned(tree: PyTree) -> PyTree:
    """Give all leaves one floating dtype and one rank, by adding leading axes of length 1."""
    rank, dtype = len(common_shape(tree)), common_type(tree)
    return jax.tree.map(lambda leaf: jnp.array(leaf, dtype, ndmin=rank), tree)


def columns(tree: Tree) -> Tree:
    """Flatten every array of the tree to the shape (rows, 1)."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, 1), tree)


def is_concrete(leaf: object) -> bool:
    """Whether a leaf is an array with values, rather than a tracer or a placeholder."""
    return isinstance(leaf, Array | np.ndarray | np.generic) and not isinstance(leaf, Tracer)
