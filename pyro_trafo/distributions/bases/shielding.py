"""Keeping the package's own hooks on a basis apart from a user's attributes of the same names.

A user's subclass promises only the documented members. Any other name, such as `rank` or `curve_value`, is theirs
to use for something else, so the package must neither call it nor stand in its way.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

_METHODS = ("evaluate", "derivative", "constrain", "inverse")
_DOCUMENTED = {*_METHODS, "size", "domain", "constraint", "prior"}

_Value = TypeVar("_Value")
_Basis = TypeVar("_Basis")


class computed(Generic[_Value]):
    """Like `property`, but an instance may set an attribute of its own under the same name."""

    def __init__(self, getter: Callable[[Any], _Value]) -> None:
        self._getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> _Value:
        return self if instance is None else self._getter(instance)  # type: ignore[return-value]


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def hooks_of(cls: type) -> dict[str, list[Any]]:
    """The undocumented names that a class inherits from the package, each with the package's definitions of it."""
    hooks: dict[str, list[Any]] = {}
    for owner in filter(is_ours, cls.__mro__):
        for name, definition in vars(owner).items():
            if not name.startswith("_") and name not in _DOCUMENTED:
                hooks.setdefault(name, []).append(definition)
    return hooks


def redefined_hooks(cls: type) -> tuple[str, ...]:
    """The names of hooks under which a user's class defines something else."""
    return tuple(
        name
        for name, ours in hooks_of(cls).items()
        if not any(_definition(cls, name) is definition for definition in ours)
    )


def stand_in(basis: _Basis, clashes: list[str]) -> _Basis:
    """A basis that has the documented members of the user's `basis`, and the package's hooks in place of `clashes`."""
    parent = next(filter(is_ours, type(basis).__mro__))
    namespace = {
        name: staticmethod(getattr(basis, name))
        for name in _METHODS
        if not any(_definition(type(basis), name) is vars(owner).get(name) for owner in parent.__mro__)
    }
    namespace |= {name: getattr(basis, name) for name in ("size", "domain")}
    others = {
        "__module__": type(basis).__module__,
        "__qualname__": type(basis).__qualname__,
        "__repr__": lambda self: repr(basis),
        "__getattr__": lambda self, name: getattr(basis, name),
        "__reduce__": lambda self: (stand_in, (basis, clashes)),
    }
    result: Any = object.__new__(type(type(basis).__name__, (parent,), namespace | others))
    vars(result).update({name: value for name, value in vars(basis).items() if name not in clashes})
    return result


def _definition(cls: type, name: str) -> Any:
    return next(vars(owner)[name] for owner in cls.__mro__ if name in vars(owner))
