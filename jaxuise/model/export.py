"""Let `jax.export` serialise a function that takes or returns one of the library's types."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
from jax import tree_util

_Type = TypeVar("_Type", bound=type)


def exportable(kind: _Type) -> _Type:
    """Register a named tuple or an Equinox module under its name, which must then stay.

    Static fields are written as JSON, so reading them runs no code. One that JSON cannot hold has
    a type with the methods `to_json` and `from_json`.
    """
    name = f"jaxuise.{kind.__name__}"
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        return kind
    fields = dataclasses.fields(kind)  # pyright: ignore[reportArgumentType]
    static: dict[str, Any] = {f.name: f.type for f in fields if f.metadata.get("static")}
    dynamic = [field.name for field in fields if field.name not in static]

    def write(node_data: Any) -> bytes:
        # How Equinox lays out its node data is its own affair, so read the fields off an instance.
        empty = [jax.tree.structure(None)] * len(dynamic)
        registry = tree_util.default_registry
        tree = tree_util.PyTreeDef.from_node_data_and_children(registry, (kind, node_data), empty)
        module = tree.unflatten([])
        values = {key: getattr(module, key) for key in static}
        values |= {key: own.to_json() for key, own in values.items() if hasattr(own, "to_json")}
        return json.dumps(values, default=str).encode()

    def build(aux_data: dict[str, Any], children: Sequence[Any]) -> Any:
        module: Any = object.__new__(kind)
        module.__dict__.update(zip(dynamic, children, strict=True))
        for key, own in static.items():  # a field that is newer than the file has a default
            value = aux_data[key] if key in aux_data else getattr(kind, key)
            module.__dict__[key] = getattr(own, "from_json", _tuples)(value)
        return module

    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=name,
        serialize_auxdata=write,
        deserialize_auxdata=json.loads,
        from_children=build,
    )
    return kind


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
