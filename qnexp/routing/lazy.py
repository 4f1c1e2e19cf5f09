"""A `cached_property` for objects that are made by the million."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    class lazy:
        """It takes no lock, and gives the object no `__dict__` for the collector to walk."""

        def __init__(self, compute):
            self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            object.__setattr__(instance, self._name, value := self._compute(instance))
            return value


__all__ = ["lazy"]
