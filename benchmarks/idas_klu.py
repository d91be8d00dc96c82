"""An `IdasModel` compiled to C, and integrated by IDAS with KLU. It needs a C compiler and SUNDIALS's headers."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.idas_peer import IdasModel

_LIBRARIES = ("idas", "nvecserial", "sunlinsolklu", "sunmatrixsparse")


class Compiled:
    def __init__(self, model: IdasModel) -> None:
        dae, cj = model.dae, ca.SX.sym("cj")
        y, rates = ca.vertcat(dae["x"], dae["z"]), ca.vertcat(dae["ode"], dae["alg"])
        self.size, differential = y.numel(), dae["x"].numel()
        mass = ca.diag(ca.DM(np.arange(self.size) < differential))
        functions = [
            ca.Function("rates", [y, dae["p"]], [ca.densify(rates)], {"cse": True}),
            ca.Function("matrix", [y, dae["p"], cj], [ca.jacobian(rates, y) - cj * mass], {"cse": True}),
        ]
        generator = ca.CodeGenerator("model.c")
        for function in functions:
            generator.add(function)
        with tempfile.TemporaryDirectory() as folder:
            sources, library = (
                [generator.generate(f"{folder}/"), Path(__file__).with_name("idas_driver.c")],
                f"{folder}/idas.so",
            )
            flags = ["-O1", "-march=native", "-shared", "-fPIC", "-I/usr/include/suitesparse", "-o", library]
            subprocess.run(["cc", *flags, *sources, *(f"-lsundials_{name}" for name in _LIBRARIES), "-lm"], check=True)
            self.library = ctypes.CDLL(library)
        array, whole = np.ctypeslib.ndpointer(float, flags="C"), ctypes.c_int
        self.library.create.restype = ctypes.c_void_p
        self.library.run.argtypes = [ctypes.c_void_p, ctypes.c_double, array, whole, array, array, whole, array, array]
        self.solver = self.library.create(
            self.size, differential, dae["p"].numel(), max(each.sz_w() for each in functions) + 1
        )

    def __call__(
        self, tolerance: float, start: np.ndarray, knot_s: np.ndarray, parameters: np.ndarray, times_s: np.ndarray
    ) -> np.ndarray:
        """The state at each time. `parameters` has a row for each knot."""
        states = np.empty((len(times_s), self.size))
        if flag := self.library.run(
            self.solver, tolerance, start, len(knot_s), knot_s, parameters, len(times_s), times_s, states
        ):
            raise RuntimeError(f"IDAS gave up, with the flag {flag}")
        return states
