"""Training a small network that corrects integral control from what each unit measures."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import ofcjax

jax.config.update("jax_enable_x64", True)


class Neural(ofcjax.AbstractController):
    network: eqx.nn.MLP

    def start(self, units):
        return jnp.zeros(())  # the integral of the system's speed

    def derivative(self, integral, seen, units):
        local = jnp.stack([10 * seen.speed, seen.imbalance], axis=1)
        correction = jax.vmap(self.network)(local) - self.network(jnp.zeros(2))  # nothing, at rest
        return ofcjax.follow(units.setpoint + correction - 0.5 * integral, seen, units), seen.system_speed


study = ofcjax.load_study("ensemble")
loop, members = study.closed_loop(), study.members(16)


@eqx.filter_jit
@eqx.filter_value_and_grad(has_aux=True)
def loss(controller):
    metrics = ofcjax.simulate_ensemble(loop.with_controller(controller), members, 20.0).metrics
    dip_hz = jnp.mean(60 - metrics.nadir_hz)
    return dip_hz / 0.03 + 0.05 * jnp.mean(metrics.ramp_mw_per_s / 50) ** 2, dip_hz


controller = Neural(eqx.nn.MLP(2, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0)))
optimiser, dips_mhz = optax.adam(0.05), []
state = optimiser.init(eqx.filter(controller, eqx.is_array))
for _ in range(60):
    (_, dip_hz), slopes = loss(controller)
    updates, state = optimiser.update(slopes, state)
    controller, dips_mhz = eqx.apply_updates(controller, updates), [*dips_mhz, 1000 * float(dip_hz)]

figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.plot(dips_mhz)
axes.set(xlabel="Step of Adam", ylabel="Mean dip (mHz)")
figure.savefig("neural_controller.png")
