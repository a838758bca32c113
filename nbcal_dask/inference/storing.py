"""What of a fit is stored.

The tags and the names in `stored` are part of the folder's format: `tests/formats` pins them.
"""

from typing import Any, ClassVar, Self

CLASSES: dict[str, type["Storable"]] = {}


class Storable:
    """`class Grid(Storable, tag="grid")` registers a class, and `stored` names the attributes that it keeps.

    They may be JSON values, arrays, sparse arrays, `Samples`, other storables, and lists or dicts of these.
    A tuple comes back as a list. A `cached_property` may be among them, and is then not worked out again.
    """

    tag: ClassVar[str]
    stored: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, tag: str | None = None) -> None:
        if tag:
            assert tag not in CLASSES, f"the tag {tag!r} is taken"
            cls.tag, CLASSES[tag] = tag, cls

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.stored}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        restored = cls.__new__(cls)
        restored.__dict__.update(state)
        return restored
