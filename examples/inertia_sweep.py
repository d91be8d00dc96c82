"""How the dip after a load step depends on the inertia of every machine."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ofcjax

jax.config.update("jax_enable_x64", True)

study = ofcjax.load_study("ensemble")
loop, members = study.closed_loop(), study.members(16)
inertia_s = loop.parameter("ThirdOrder.h_s")

factors, dips_mhz = np.geomspace(0.5, 2, 7), []
for factor in factors:  # new values need no new compilation
    runs = ofcjax.simulate_ensemble(loop.with_parameters({"ThirdOrder.h_s": factor * inertia_s}), members, 30.0)
    dips_mhz.append(np.where(runs.status == ofcjax.Status.OK, 1000 * (60 - runs.metrics.nadir_hz), np.nan))

figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.plot(factors, dips_mhz, color="grey", linewidth=0.6)
axes.plot(factors, np.mean(dips_mhz, axis=1), linewidth=2.5, label="Mean of the members")
axes.set(xlabel="Inertia, over its usual value", ylabel="Dip (mHz)")
axes.legend()
figure.savefig("inertia_sweep.png")
