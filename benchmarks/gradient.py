"""The gradient of the mean dip for the 16 gains of New England, beside the forward sensitivities of IDAS.

Its adjoint is left out: on this problem it fails its error test, at tolerances of 1e-3 to 1e-5.
"""

from functools import partial
from pathlib import Path
from typing import Any

import casadi as ca
import equinox as eqx
import jax
import numpy as np

import ofcjax
from benchmarks.common import TIMES_S, TINY, UNTIL_S, new_england, print_row, sized, timed, with_ensemble
from benchmarks.idas_peer import GAINS, IdasModel
from benchmarks.members import EVENTS, OWN_STEP, segments_of
from ofcjax.solvers.arrays import rows
from ofcjax.system.equations import Equations

MEMBERS = sized(64)
PEER_MEMBERS = sized(4, 1)


def report(folder: Path) -> None:
    _beside_idas()
    if not TINY:
        _of_trips(folder)


def _of_trips(folder: Path) -> None:
    events = [EVENTS["a generator trip"], OWN_STEP]
    study = ofcjax.load_study(with_ensemble(new_england(), events, folder / "trips.toml"))
    loop, members = study.closed_loop(), study.members(16)

    def mean_dip(controller: Any) -> Any:
        return ofcjax.simulate_ensemble(loop.with_controller(controller), members, UNTIL_S).metrics.dip_hz.mean()

    forward_s, gradient_s = (timed(partial(jax.jit(f), loop.controller), 9)[0] for f in (mean_dip, jax.grad(mean_dip)))
    print(f"For 16 generator trips it costs {gradient_s / forward_s:.1f} of {1000 * forward_s / 16:.2f} ms a member.")


def _beside_idas() -> None:
    study = ofcjax.load_study("ensemble")
    loop, members = study.closed_loop(), study.members(MEMBERS)

    def mean_dip(controller: Any, weights: Any) -> Any:
        run = ofcjax.simulate_ensemble(loop.with_controller(controller), members, UNTIL_S)
        return weights @ (loop.frequency_hz - run.metrics.nadir_hz)

    forward, gradient = jax.jit(mean_dip), jax.jit(jax.grad(mean_dip))
    everyone, few = np.full(MEMBERS, 1 / MEMBERS), (np.arange(MEMBERS) < PEER_MEMBERS) / PEER_MEMBERS
    compile_s, ours = timed(lambda: gradient(loop.controller, few))
    forward_s, gradient_s = (timed(lambda f=f: f(loop.controller, everyone), 9)[0] for f in (forward, gradient))

    conditions = [segments_of(loop, rows(members, k))[0].conditions[0] for k in range(PEER_MEMBERS)]
    model = IdasModel(eqx.filter_jit(Equations)(loop), conditions[0])
    truth = _peer(model, conditions, 1e-8, jit=False)[2]

    def row(name: str, seconds: float, values: np.ndarray, compile_s: float) -> None:
        error, ratio = np.linalg.norm(values - truth) / np.linalg.norm(truth), seconds * MEMBERS / gradient_s
        print_row([name, f"{1000 * seconds:.3g}", f"{error:.1e}", f"{ratio:.1f}", f"{compile_s:.0f}"])

    print_row(["gradient of the mean dip", "ms a member", "relative error", "ratio", "compilation (s)"], header=True)
    row("ofcjax", gradient_s / MEMBERS, np.concatenate([getattr(ours, name) for name in GAINS]), compile_s)
    for tolerance, jit in ((1e-3, False), (1e-4, not TINY)):
        compile_s, run_s, values = _peer(model, conditions, tolerance, jit)
        row(f"IDAS, {tolerance:g}" + ", jit" * jit, run_s / PEER_MEMBERS, values, compile_s)
    print(
        f"\nA gradient costs {gradient_s / forward_s:.1f} forward runs of {1000 * forward_s / MEMBERS:.2f} ms a member."
    )


def _peer(model: IdasModel, conditions: list, tolerance: float, jit: bool) -> tuple[float, float, np.ndarray]:
    """The dip is the vertex of the parabola through the lowest sample and its neighbours."""
    integrator = model.integrator(0.0, TIMES_S, tolerance, jit)
    gains, rest = ca.MX.sym("gains", len(model.gains)), ca.MX.sym("rest", model.dae["p"].numel() - len(model.gains))
    states = integrator(x0=model.x0, z0=model.z0, p=ca.vertcat(gains, rest))["xf"]
    deviation = (ca.DM(model.frequency_weights(conditions[0])).T @ states[model.speeds.tolist(), :]).T
    before, at, after = deviation[:-2], deviation[1:-1], deviation[2:]
    lowest = at == ca.mmin(at)
    before, at, after = (ca.dot(lowest, samples) for samples in (before, at, after))
    dip = (after - before) ** 2 / (8 * (before - 2 * at + after)) - at

    def build() -> ca.Function:
        slope = ca.jtimes(dip, gains, ca.DM.eye(gains.numel())).T
        return ca.Function("gradient", [gains, rest], [slope])

    compile_s, function = timed(build)
    inputs = [model.parameters(now)[len(model.gains) :] for now in conditions]
    run_s, slopes = timed(lambda: [function(model.gains, values).full().ravel() for values in inputs])
    return compile_s, run_s, np.mean(slopes, axis=0)
