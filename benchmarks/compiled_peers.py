"""Generator trips in STEPS and GridDyn: python compiled_peers.py PEER < job.json.

They need Python 3.13 and glibc 2.38, so this may be run by another Python, and it imports nothing of the project's.
A job names the files, each machine's bus and inertia, the trips, and the settings to try: a step or a tolerance.
The results go to the file that it names, since the peers print what they like.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

SAMPLE_S = 0.1

Speeds = list[list[float]]  # in p.u., of each machine at each sample from the first on


def steps(job: dict[str, Any], bus: int, step_s: float, folder: Path) -> tuple[float, Speeds]:
    sys.modules["numpy"] = None  # type: ignore[assignment]  # its C++ library clashes with the one inside STEPS
    from stepspy import STEPS

    def run(stops_s: list[float]) -> tuple[float, Speeds]:
        peer = STEPS(is_default=False, log_file=str(folder / "steps.log"))
        peer.set_allowed_maximum_bus_number(1000)
        peer.load_powerflow_data(job["raw"], "PSS/E")
        peer.load_dynamic_data(job["dyr"], "PSS/E")
        peer.set_powerflow_solver_parameter("B", "FLAT START LOGIC", False)
        machines = [peer.get_generators_at_bus(at)[0] for at in job["buses"]]
        for machine in machines:  # as in ofcjax, they hold their stored voltages. A range of 0 would give NaN.
            peer.set_generator_data(machine, "F", "QMAX_MVAR", 1e4)
            peer.set_generator_data(machine, "F", "QMIN_MVAR", -1e4)
            peer.prepare_generator_meter(machine, "ROTOR SPEED IN PU")
        peer.solve_powerflow("NR")
        peer.set_dynamic_simulator_parameter("B", "CSV EXPORT LOGIC", False)
        peer.set_dynamic_simulation_time_step(step_s)
        peer.start_dynamic_simulation()
        speeds, began = [], time.perf_counter()
        for stop_s in stops_s:
            peer.run_dynamic_simulation_to_time(stop_s)
            if abs(stop_s - job["event_s"]) < 1e-9:
                peer.trip_generator(machines[job["buses"].index(bus)])
            speeds.append([peer.get_user_meter_value(k + 1) for k in range(len(machines))])
        return time.perf_counter() - began, speeds

    # Each stop writes to its log, so the run that is timed is not the one that is sampled.
    samples_s = [sample * SAMPLE_S for sample in range(1, round(job["until_s"] / SAMPLE_S) + 1)]
    return run([job["event_s"], job["until_s"]])[0], run(samples_s)[1]


def griddyn(job: dict[str, Any], bus: int, tolerance: float, folder: Path) -> tuple[float, Speeds]:
    import griddyn

    peer = griddyn.load(job["raw"])
    peer.load(job["dyr"])
    peer.set("tolerance", tolerance)
    peer.power_flow.run()
    machines = [f"{each.bus}::{each.name}" for each in peer.generators]
    trip = f'<event target="{machines[job["buses"].index(bus)]}" field="enabled" value="0" time="{job["event_s"]}"/>'
    recorder = f'<recorder name="speeds" period="{SAMPLE_S}" field="{", ".join(f"{name}:freq" for name in machines)}"/>'
    (folder / "trip.xml").write_text(f"<griddyn>{trip}{recorder}</griddyn>")
    peer.load(str(folder / "trip.xml"))
    peer.time_domain.initialize()
    began = time.perf_counter()
    peer.time_domain.run_until(job["until_s"])
    run_s = time.perf_counter() - began
    return run_s, [list(row.values())[1:] for row in peer.recorders["speeds"].as_dicts()[1:]]


def main() -> None:
    job, simulate, found = json.load(sys.stdin), {"STEPS": steps, "GridDyn": griddyn}[sys.argv[1]], []
    with tempfile.TemporaryDirectory() as folder:
        for setting in job["settings"]:
            for bus in job["trips"]:
                run_s, speeds = simulate(job, bus, setting, Path(folder))
                found.append({"run_s": run_s, "speeds": speeds})
    Path(job["results"]).write_text(json.dumps(found))


if __name__ == "__main__":
    main()
