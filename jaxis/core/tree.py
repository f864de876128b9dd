"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax

_T = TypeVar("_T")


def static(default: Any = dataclasses.MISSING, **options: Any) -> Any:
    """Declare a field that fixes the program, such as a count or a name, and is not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True}, **options)


def _is_internal(field: dataclasses.Field[Any]) -> bool:
    """Whether jaxis fills it in for itself."""
    return not field.init and not field.repr and bool(field.metadata)


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Tree:
    """Every subclass is a frozen dataclass, built by keyword and registered as a pytree.

    JAX rebuilds pytrees from tracers, placeholders and gradients, none of which would pass a
    constructor's checks. So unflattening goes round the constructor.
    """

    __dataclass_fields__: dict[str, Any]
    _all_fields: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls, kw_only: bool = True) -> None:
        super().__init_subclass__()
        own_repr = cls.__repr__ is not object.__repr__
        dataclasses.dataclass(frozen=True, eq=False, kw_only=kw_only, repr=not own_repr)(cls)
        fields = {field.name: field for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        for base in cls.__mro__[1:]:
            inherited = vars(base).get("_all_fields", {})
            fields |= {name: field for name, field in inherited.items() if _is_internal(field) and name not in fields}
        cls._all_fields = fields
        # `dataclasses.fields` and `asdict` must give what the constructor takes.
        cls.__dataclass_fields__ = {name: f for name, f in cls.__dataclass_fields__.items() if not _is_internal(f)}
        fixed = [name for name, field in fields.items() if field.metadata.get("static")]
        moving = [name for name in fields if name not in fixed]

        def flatten(tree: Tree) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(tree, name) for name in moving], tuple(getattr(tree, name) for name in fixed)

        def flatten_with_keys(tree: Tree) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children, settings = flatten(tree)
            return list(zip(map(jax.tree_util.GetAttrKey, moving), children, strict=True)), settings

        def unflatten(settings: tuple[Any, ...], children: Iterable[Any]) -> Tree:
            return cls.unchecked(dict(zip(moving + fixed, (*children, *settings), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def unchecked(cls, values: Mapping[str, Any]) -> Self:
        tree = object.__new__(cls)
        tree.__dict__.update(values)
        return tree

    @classmethod
    def with_fields_of(cls, other: "Tree") -> Self:
        return cls.unchecked({name: getattr(other, name) for name in cls._all_fields})

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, and no checks."""
        return self.unchecked(self.__dict__ | changes)

    def _set(self, name: str, value: Any) -> None:
        """Finish a field, from within the constructor."""
        object.__setattr__(self, name, value)


def named_leaves(tree: object) -> dict[str, Any]:
    """By their dotted names."""
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in jax.tree.leaves_with_path(tree)}


def with_leaves(tree: _T, changes: Mapping[str, Any]) -> _T:
    """A copy with those of its named leaves changed that are among `changes`."""
    leaves = [changes.get(name, leaf) for name, leaf in named_leaves(tree).items()]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def is_traced(tree: object) -> bool:
    """Whether any leaf's value is unknown until the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
