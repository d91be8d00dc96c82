"""Cases whose results PSS/E computed, published with PowerSimulationsDynamics.jl and uqgrid, and ofcjax's runs."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ofcjax.results.result import Result
from ofcjax.study.study import Study

EVENT_S, UNTIL_S, SAMPLE_S = 1.0, 20.0, 0.005
ANGLE, VOLTAGE, FIELD, SPEED = "rotor angle (deg)", "voltage (p.u.)", "field voltage (p.u.)", "speed (mHz)"
POWER = "converter's power (p.u.)"
TOLERANCES = {ANGLE: 0.3, VOLTAGE: 2e-3, SPEED: 20.0}


def opening(first: int, second: int) -> dict[str, Any]:
    return {"kind": "line-trip", "time_s": EVENT_S, "line": [first, second], "circuit": "1"}


class Benchmark(NamedTuple):
    folder: str
    dyr: str
    results: str
    columns: dict[int, tuple[str, str]]  # of the results, counted from 1: the quantity, and its bus or machine
    raw: str = "ThreeBusMulti"
    event: dict[str, Any] = opening(101, 102)
    loads: str = "impedance"
    sample_s: float = SAMPLE_S


class Overlay(NamedTuple):
    """One quantity, from a peer and from ofcjax."""

    quantity: str
    place: str | None
    time_s: Float[np.ndarray, " time"]
    theirs: Float[np.ndarray, " time"]
    ours: Float[np.ndarray, " time"]

    @property
    def difference(self) -> float:
        return float(np.abs(self.ours - self.theirs).max())


_ANGLE, _VOLTAGE, _FIELD = (ANGLE, "102"), (VOLTAGE, "102"), (FIELD, "102")
_LOAD = {2: _VOLTAGE, 4: (VOLTAGE, "103")}
_EXST1 = {2: (VOLTAGE, "1"), 3: (VOLTAGE, "2"), 4: (VOLTAGE, "3"), 5: (VOLTAGE, "4"), 6: (SPEED, "2"), 7: (FIELD, "2")}
_FAULT = {"kind": "bus-fault", "time_s": 0.25, "clear_s": 0.4, "bus": 2, "reactance_pu": 0.0, "resistance_pu": 1.0}
_TRIP = {"kind": "generator-trip", "time_s": EVENT_S, "bus": 102, "id": "SW"}
_MACHINES = {0: "101", 1: "102:EG", 2: "102:ND", 3: "102:RG", 5: "102:SG", 6: "102:SH", 8: "102:WG"}
_MULTI = {5 + 5 * k: (SPEED, name) for k, name in _MACHINES.items()} | {
    47 + 2 * k: (VOLTAGE, f"10{k + 1}") for k in range(4)
}
_FOURTEEN = {2 + k: (SPEED, bus) for k, bus in enumerate("12368")}


def _renewable(dyr: str, results: str, columns: dict[int, tuple[str, str]]) -> Benchmark:
    return Benchmark(
        "psid/RENA", f"ThreeBus_REN_A_{dyr}", f"TEST_RENA_{results}", columns, "ThreeBusRenewable", opening(101, 103)
    )


_PLANT, _PLANT_VOLTAGE = {4: (VOLTAGE, "103"), 2: (POWER, "103")}, {3: (VOLTAGE, "103")}
BENCHMARKS = {
    # In the first three, no infinite bus holds the frequency.
    "Isolated machine, fault": Benchmark(
        "uqgrid",
        "GENROU",
        "2bus_GENROU",
        {10: (SPEED, "1"), 2: (VOLTAGE, "1"), 4: (VOLTAGE, "2")},
        "2bus_33",
        _FAULT,
        sample_s=1 / 120,
    ),
    "Nine units, converter trip": Benchmark(
        "psid/MultiGen", "FourBus_multigen", "gen_trip_results", _MULTI, "FourBusMulti", _TRIP
    ),
    "14 buses, line trip": Benchmark("psid/GAST14", "dyn_data", "GAST_SPD", _FOURTEEN, "14bus", opening(2, 4)),
    "Converter, reactive power held": _renewable("DEFAULT_FLAG", "DEFAULT_FLAGS", _PLANT),
    "Converter, active power held too": _renewable("FREQ_FLAG", "FREQ_FLAG", _PLANT),
    "Converter, voltage held": _renewable("NOFREQFLAG_with_REF_FLAG", "NOFREQ_REF_FLAG", _PLANT_VOLTAGE),
    "Converter, voltage held, VFLAG = 0": _renewable(
        "NOFREQFLAG_with_REF_FLAG_no_V_FLAG", "NOFREQ_REF_FLAG", _PLANT_VOLTAGE
    ),
    "Converter, voltage held, QFLAG = 1": _renewable(
        "NOFREQFLAG_with_REF_FLAG_Q_FLAG", "NOFREQ_REF_FLAG_Q_FLAG", _PLANT_VOLTAGE
    ),
    "GENCLS": Benchmark("psid/OMIB", "OMIB", "Test01_delta", {2: _ANGLE}, raw="OMIB"),
    "GENROU": Benchmark("psid/GENROU", "ThreeBus_GENROU", "TEST_GENROU", {2: _ANGLE}),
    "GENROU, no saturation": Benchmark("psid/GENROU", "ThreeBus_GENROU_NO_SAT", "TEST_GENROU_NO_SAT", {2: _ANGLE}),
    "GENROU, high saturation": Benchmark(
        "psid/GENROU", "ThreeBus_GENROU_HIGH_SAT", "TEST_GENROU_HIGH_SAT", {2: _ANGLE}
    ),
    "GENSAL": Benchmark("psid/GENSAL", "ThreeBus_GENSAL", "TEST_GENSAL", {2: _ANGLE}),
    "TGOV1": Benchmark("psid/TGOV1", "ThreeBus_TGOV1", "TEST_TGOV1", {2: _ANGLE, 3: _FIELD}),
    "GAST": Benchmark("psid/GAST", "ThreeBus_GAST", "GAST_TEST", {2: _ANGLE, 3: _FIELD}),
    "HYGOV": Benchmark("psid/HYGOV", "ThreeBus_HYGOV", "HYGOV_RESULTS", {3: _ANGLE, 2: _VOLTAGE, 4: (SPEED, "102")}),
    "SEXS": Benchmark("psid/SEXS", "ThreeBus_SEXS", "SEXS_RESULTS", {2: _VOLTAGE, 7: _FIELD}),
    "SEXS, TE = 0": Benchmark("psid/SEXS", "ThreeBus_SEXS_noTE", "SEXS_RESULTS_NoTE", {2: _VOLTAGE, 7: _FIELD}),
    "ESAC1A": Benchmark("psid/ESAC1A", "ThreeBus_ESAC1A", "TEST_ESAC1A", {2: _ANGLE, 3: _VOLTAGE}),
    "ESAC1A, saturation": Benchmark("psid/ESAC1A", "ThreeBus_ESAC1A_SAT", "TEST_ESAC1A_SAT", {2: _ANGLE, 3: _VOLTAGE}),
    "EXST1": Benchmark("psid/EXST1", "TVC_System", "results_PSSe", _EXST1, raw="TVC_System_32", event=opening(1, 4)),
    "IEEEST": Benchmark("psid/IEEEST", "ThreeBus_IEEEST", "IEEEST_SEXS_RESULTS_NOFILT", {3: _VOLTAGE, 2: _FIELD}),
    "IEEEST, filter": Benchmark(
        "psid/IEEEST", "ThreeBus_IEEEST_with_filter", "IEEEST_SEXS_RESULTS_FILT", {3: _VOLTAGE, 2: _FIELD}
    ),
    "Constant-power load": Benchmark("psid/LOAD", "ThreeBus_GENROU", "constantpower", _LOAD, loads="power"),
    "Constant-current load": Benchmark("psid/LOAD", "ThreeBus_GENROU", "constantcurrent", _LOAD, loads="current"),
}


def study_of(
    raw: Path, dyr: Path, events: list[dict[str, Any]], run: dict[str, float] | None = None, **grid: Any
) -> Study:
    """A RAW and DYR pair with no controller. `grid` has further keys of that section."""
    sections = {"grid": {"case": raw, "dynamics": dyr, **grid}, "events": events}
    sections["run"] = {"until_s": UNTIL_S, "sample_s": SAMPLE_S} | (run or {})
    return Study.from_dict(sections)


def completed(study: Study) -> Result:
    result = study.run()
    if result.failure:
        raise RuntimeError(result.failure)
    return result


def compare(benchmark: Benchmark, grids: Path) -> list[Overlay]:
    """Run one case, whose folder is in `grids`."""
    folder, sample_s = grids / benchmark.folder, benchmark.sample_s
    theirs = _read(folder / f"{benchmark.results}.csv")
    theirs = theirs[(theirs[:, 0] > -sample_s / 2) & (theirs[:, 0] < UNTIL_S + sample_s / 2)]
    # An event's instant has two rows. The first is from just before it, like a sample of ofcjax.
    samples, rows = np.unique(np.rint(theirs[:, 0] / sample_s).astype(int), return_index=True)
    raw, dyr = folder / f"{benchmark.raw}.raw", folder / f"{benchmark.dyr}.dyr"
    study = study_of(raw, dyr, [benchmark.event], {"sample_s": sample_s}, loads=benchmark.loads)
    ours, labels, nominal_hz = completed(study).trajectory, study.labels, study.case.frequency_hz
    series = {  # each with its names, and the factor that brings PSS/E's to the same unit
        ANGLE: (ours.rotor_angle_deg, labels.machines, 1),
        VOLTAGE: (ours.voltage_pu, tuple(map(str, labels.buses)), 1),
        FIELD: (ours.field_voltage_pu, labels.machines, 1),
        SPEED: (1e3 * (ours.speed_hz - nominal_hz), labels.machines, 1e3 * nominal_hz),
        POWER: (ours.p_elec_mw / 100, labels.machines, 1),
    }
    overlays = []
    for column, (quantity, place) in benchmark.columns.items():
        values, names, factor = series[quantity]
        expected, computed = factor * theirs[rows, column - 1], values[samples, names.index(place)]
        overlays.append(Overlay(quantity, place, samples * sample_s, expected, computed))
    return overlays


def _read(path: Path) -> Float[np.ndarray, "time column"]:
    """Some files have a header, and some a row for each channel."""
    lines = [line for line in path.read_text().splitlines() if line[:1] in "-.0123456789" and line]
    table = np.loadtxt(lines, delimiter=",")
    return table if len(table) > table.shape[1] else table.T
