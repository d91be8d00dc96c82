"""A loss of one's own, minimised with optax: the mean squared dip, with a price on ramping."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import ofcjax

jax.config.update("jax_enable_x64", True)

study = ofcjax.load_study("ensemble")
loop, members = study.closed_loop(), study.members(16)


def run(logarithms):  # of the gains, which keeps them positive
    return ofcjax.simulate_ensemble(loop.with_parameters(jax.tree.map(jnp.exp, logarithms)), members, 30.0)


@jax.jit
@jax.value_and_grad
def loss(logarithms):
    metrics = run(logarithms).metrics
    return jnp.mean(((60 - metrics.nadir_hz) / 0.03) ** 2 + 0.2 * (metrics.ramp_mw_per_s / 50) ** 2)


gains = {name: jnp.log(loop.parameter(name)) for name in ("controller.k_p", "controller.k_mu")}
optimiser, losses = optax.adam(0.05), []
state = optimiser.init(gains)
for _ in range(40):
    value, slopes = loss(gains)
    updates, state = optimiser.update(slopes, state)
    gains, losses = optax.apply_updates(gains, updates), [*losses, float(value)]

tuned = study.updated(jax.tree.map(jnp.exp, gains))  # a gain has the same name as its key
tuned.save("own_loss.toml")  # this loss knows nothing of delays, so run `ofcjax check` on it

figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.plot(losses)
axes.set(xlabel="Step of Adam", ylabel="Loss")
figure.savefig("own_loss.png")
