"""Running several studies of one plant with a single compilation, whatever their controllers and events."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ofcjax.control.base import AbstractController
from ofcjax.control.choice import Choice
from ofcjax.engine.simulate import simulate
from ofcjax.results.result import Result
from ofcjax.study.study import Study
from ofcjax.system.events import stack


def run_together(studies: Sequence[Study], controllers: Sequence[AbstractController] | None = None) -> list[Result]:
    """What `Study.run` gives for each study, under its own controller or the one given for it."""
    laws: Sequence[Any] = controllers or [study.closed_loop().controller for study in studies]
    kinds = {jax.tree.structure(law): law for law in laws}
    padded, results = stack([study.events() for study in studies]), []
    for index, (study, law) in enumerate(zip(studies, laws, strict=True)):
        kind, loop = jax.tree.structure(law), study.closed_loop()
        chosen = list(kinds).index(kind)
        choice = Choice(tuple((kinds | {kind: law}).values()), jax.device_put(np.int32(chosen)))
        events = jax.tree.map(lambda column, index=index: column[index], padded)
        run = simulate(loop.with_controller(choice), events, **dict(study.settings.judged_run(of_members=False)))
        assert run.trajectory is not None
        final, states = (
            state._replace(controller=state.controller[chosen]) for state in (run.final, run.trajectory.states)
        )
        run = dataclasses.replace(run, final=final, trajectory=run.trajectory._replace(states=states))
        results.append(Result(run, loop.with_controller(law), study.timeline))
    return results
