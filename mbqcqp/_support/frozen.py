"""Frozen classes whose subclasses can keep attributes of their own, and take them to workers."""

import contextlib
import functools
import inspect
from typing import Any, TypeVar

import attrs

from mbqcqp._support.slips import pointing_out_slips

_Class = TypeVar("_Class", bound=type)

# The pickling methods that these modules generate know one class's fields and nothing else.
_GENERATORS = ("attr._make", "dataclasses")
# It marks an option that a released class has gained. Subclasses may already use its name for
# something of their own, so its field is private, and a cached property shows it.
ADDED_LATER = {"is_data": True, "is_added_later": True}


@functools.lru_cache(maxsize=64)
def _slots(cls: type) -> dict[str, Any]:
    return {
        name: slot
        for kind in reversed(cls.__mro__)
        if "__slots__" in vars(kind)
        for name, slot in vars(kind).items()
        if inspect.ismemberdescriptor(slot)
    }


def get_state(self: Any) -> dict[str, Any]:
    """Every attribute that the instance holds, be it in a slot or in its dictionary."""
    state = {}
    for name, slot in _slots(self.__class__).items():
        with contextlib.suppress(AttributeError):  # an empty slot
            state[name] = slot.__get__(self)
    return state | getattr(self, "__dict__", {})


def set_state(self: Any, state: Any) -> None:
    """The reverse of :func:`get_state`. It also takes Python's own pair of dictionaries."""
    cls, slots = type(self), _slots(self.__class__)
    for part in state if isinstance(state, tuple) else (state,):
        for name, value in (part or {}).items():
            if name in slots and inspect.getattr_static(cls, name) is slots[name]:
                slots[name].__set__(self, value)
            else:
                vars(self)[name] = value


def _pickle_whole(cls: type) -> None:
    """Set on the class itself, the methods also keep attrs and dataclasses from adding theirs."""
    for name, ours in (("__getstate__", get_state), ("__setstate__", set_state)):
        written = [
            method
            for kind in cls.__mro__[:-1]
            if (method := vars(kind).get(name, ours)) is not ours
            and getattr(method, "__globals__", {}).get("__name__") not in _GENERATORS
        ]
        if not written:
            setattr(cls, name, ours)
        elif getattr(cls, name) is ours:  # ours, on one base, would hide another base's own
            setattr(cls, name, written[0])


def _pickle_subclasses_whole(root: Any) -> None:
    def init_subclass(cls: type, **options: Any) -> None:
        super(root, cls).__init_subclass__(**options)  # type: ignore[arg-type]
        _pickle_whole(cls)

    if "__init_subclass__" not in vars(root):
        root.__init_subclass__ = classmethod(init_subclass)


def give_way_to_own_fields(cls: type) -> None:
    """Withdraw the later options whose names a new subclass is about to give to its own fields."""
    if "__attrs_attrs__" in vars(cls):  # attrs is making the finished class anew, with slots
        return
    annotations, declaration = inspect.get_annotations(cls), type(attrs.field())
    for field in getattr(cls, "__attrs_attrs__", ()):
        is_taken = field.alias in annotations or type(vars(cls).get(field.alias)) is declaration
        if field.metadata.get("is_added_later") and is_taken:
            setattr(cls, field.name, attrs.field(default=field.default, init=False))
            if field.alias in annotations:
                cls.__annotations__[field.name] = Any


def _refuse_if_set(self: Any, name: str) -> None:
    if name in attrs.fields_dict(type(self)) and name in get_state(self):
        raise attrs.exceptions.FrozenInstanceError


def _set_unless_field(self: Any, name: str, value: Any) -> None:
    _refuse_if_set(self, name)
    object.__setattr__(self, name, value)


def _delete_unless_field(self: Any, name: str) -> None:
    _refuse_if_set(self, name)
    object.__delattr__(self, name)


def open_to_subclasses(cls: _Class) -> _Class:
    """Keep the fields frozen, but allow ``self.pair = pair`` in a subclass's ``__init__``.

    Pickles and copies then hold every attribute, unless a subclass has its own ``__getstate__``.
    That goes for all subclasses of the class's abstract base, such as ``Rounder``. An option that
    the class does not have gets a pointer to the one that was probably meant.
    """
    cls.__init__ = pointing_out_slips(cls.__init__)  # type: ignore[misc]
    cls.__setattr__ = _set_unless_field  # type: ignore[assignment, method-assign]
    cls.__delattr__ = _delete_unless_field  # type: ignore[assignment, method-assign]
    _pickle_whole(cls)
    _pickle_subclasses_whole([k for k in cls.__mro__ if k.__module__.startswith("mbqcqp.")][-1])
    return cls
