"""ANDES as a peer: a generator trip on a RAW and DYR pair, through its public interface."""

import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import andes
import numpy as np
from jaxtyping import Complex, Float

from benchmarks.plain_files import plain_pair


class PeerRun(NamedTuple):
    time_s: Float[np.ndarray, " time"]
    frequency_hz: Float[np.ndarray, " time"]  # centre of inertia of the machines that stay in service
    elapsed_s: float  # of the integration alone


def bundled(name: str) -> Path:
    """A file that ships with ANDES, such as "kundur/kundur.raw"."""
    return Path(andes.get_case(name))


def generator_trip(
    raw: Path,
    dyr: Path,
    bus: int,
    time_s: float,
    until_s: float,
    step_s: float = 1 / 120,
    tolerance: float = 1e-6,
    unit_id: str | None = None,
) -> PeerRun:
    """Trip the machine at `bus`, by default the first, with loads of constant impedance and no event of the file."""
    system = _loaded(raw, dyr)
    models = (system.GENCLS, system.GENROU)
    tripped = next(  # it reads an id of digits as a float
        idx
        for model in models
        for idx, at, unit in zip(model.idx.v, model.bus.v, model.gen.v, strict=True)
        if at == bus and unit_id in (None, str(system.StaticGen.get("subidx", unit)).strip().removesuffix(".0"))
    )
    system.add("Toggle", {"model": "SynGen", "dev": tripped, "t": time_s})
    _solve(system)
    config = system.TDS.config
    config.tf, config.tstep, config.tol, config.no_tqdm, config.criteria = until_s, step_s, tolerance, 1, 0
    system.TDS.init()
    began = time.perf_counter()
    _require(system.TDS.run(), "finish the run")
    elapsed_s = time.perf_counter() - began

    inertia = np.concatenate([model.M.v * np.array([idx != tripped for idx in model.idx.v]) for model in models])
    speed = system.dae.ts.x[:, np.concatenate([model.omega.a for model in models]).astype(int)]
    inertia *= speed[0] > 0  # a unit that the RAW file has out of service stands still
    return PeerRun(np.array(system.dae.ts.t), system.config.freq * speed @ inertia / inertia.sum(), elapsed_s)


def eigenvalues(raw: Path, dyr: Path) -> Complex[np.ndarray, " mode"]:
    """About the start, with loads of constant impedance."""
    _solve(system := _loaded(raw, dyr))
    _require(system.EIG.run(), "find the eigenvalues")
    return np.ravel(system.EIG.mu)


def _loaded(raw: Path, dyr: Path) -> Any:
    """Generators hold the voltages stored at their buses, as in ofcjax; ANDES by itself would hold their VS."""
    andes.config_logger(stream_level=40, file=False)
    with tempfile.TemporaryDirectory() as folder:
        plain_raw, plain_dyr = plain_pair(raw, dyr, Path(folder))
        system = andes.load(str(plain_raw), addfile=str(plain_dyr), setup=False, no_output=True, default_config=True)
    system.Toggle.u.v[:] = [0] * system.Toggle.n
    stored = dict(zip(system.Bus.idx.v, system.Bus.v0.v, strict=True))
    for generators in (system.PV, system.Slack):
        generators.v0.v[:] = [stored[at] for at in generators.bus.v]
    # ANDES takes IEEEG1's limits on the valve's speed in p.u. of the system's base, not of the machine's.
    governors, mva = (
        system.IEEEG1,
        {idx: s for m in (system.GENCLS, system.GENROU) for idx, s in zip(m.idx.v, m.Sn.v, strict=True)},
    )
    for limit in (governors.UO, governors.UC):
        limit.v[:] = [each * mva[syn] / system.config.mva for each, syn in zip(limit.v, governors.syn.v, strict=True)]
    # It starts a converter's voltage reference at 0 where QFLAG leaves that unused, and then fails on VMIN.
    for model in (system.REECA1, system.REECB1):
        model.VMIN.v[:] = [low * used for low, used in zip(model.VMIN.v, model.QFLAG.v, strict=True)]
    return system


def _solve(system: Any) -> None:
    system.setup()
    _require(system.PFlow.run(), "solve the power flow")


def _require(succeeded: Any, task: str) -> None:
    if not succeeded:
        raise RuntimeError(f"ANDES could not {task}")
