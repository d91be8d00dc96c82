"""What decides a stored result besides its study file: how this release computes, and with which models."""

from typing import Any, NamedTuple

REVISION = 3  # raise it with any change to the solvers or the equations that moves a result by more than rounding


class Method(NamedTuple):
    swing: str
    models: dict[str, int]  # the number of devices of each; it grows when a model that was skipped gains support
    revision: int = REVISION
    law: str | None = None  # a digest of what a user's own controller computes

    def difference(self, stored: Any) -> str | None:
        """How results that were stored with this record were computed otherwise, if they were. None is the oldest."""
        if not isinstance(stored, dict) or stored.get("revision") != self.revision:
            return "by a release whose solvers or equations differ"
        if stored.get("swing") != self.swing:
            return f'with swing = "{stored.get("swing")}", where the study now has "{self.swing}"'
        if stored.get("law") != self.law:
            return "before a change to the controller's code, to what that imports or reads, or to JAX"
        return None if stored.get("models") == self.models else "by a release that treated some models otherwise"
