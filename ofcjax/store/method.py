"""What decides a stored result besides its study file: how this release computes, and with which models."""

from typing import Any, NamedTuple

REVISION = 1  # raise it with any change to the solvers or the equations that moves a result by more than rounding

# All that there was before a run's method was stored with it.
_FIRST_MODELS = frozenset(
    "ThirdOrder Droop PassiveExciter FixedInjection GENCLS GENROU GENSAL TGOV1 GAST HYGOV IEEEG1 IEEEST "  # noqa: SIM905
    "SEXS IEEET1 IEEEX1 EXDC2 ESAC1A EXST1".split()
)


class Method(NamedTuple):
    swing: str
    models: dict[str, int]  # the number of devices of each; it grows when a model that was skipped gains support
    refinements: int = 2  # of the fast path, before a member takes the adaptive one
    revision: int = REVISION
    corrections: tuple[str, ...] = ()  # what in this study the first release got wrong; it stored no such list
    varied: bool = False  # some members choose their own steps on the fast path, where once they took the adaptive one

    def difference(self, stored: Any) -> str | None:
        """How results that were stored with this record were computed otherwise, if they were. None is the oldest."""
        if stored is None:
            first = {name: n for name, n in self.models.items() if name in _FIRST_MODELS}
            stored = {"swing": "power", "models": first, "refinements": 2, "revision": 1}
        if not isinstance(stored, dict) or stored.get("revision") != self.revision:
            return "by a release whose solvers or equations differ"
        if (models := stored.get("models")) != self.models:
            before = models if isinstance(models, dict) else {}
            changed = [name for name in {**before, **self.models} if before.get(name) != self.models.get(name)]
            return f"by a release that treated some models otherwise ({', '.join(changed)})"
        if self.corrections and "corrections" not in stored:
            return f"by a release that treated {', '.join(self.corrections)} otherwise"
        if stored.get("swing") != self.swing:
            return f'with swing = "{stored.get("swing")}", where the study now has "{self.swing}"'
        if (stored.get("refinements"), stored.get("varied", False)) != (self.refinements, self.varied):
            return "by a release that chose between its solvers otherwise"
        return None
