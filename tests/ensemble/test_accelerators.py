"""What can be shown of a GPU without one: that each program lowers for CUDA, with no call back to the host."""

import equinox as eqx
import jax
import numpy as np
import pytest

from ofcjax import Events, simulate, simulate_ensemble
from ofcjax.engine import shared_steps
from ofcjax.engine.choice import OWN, RODAS, Settings, stepper_for
from ofcjax.engine.runner import Runner, shaped, summary
from ofcjax.engine.runs import Host
from ofcjax.engine.sharding import Sharded
from ofcjax.engine.signals import Watch
from ofcjax.solvers.radau import DENSE_UP_TO
from ofcjax.solvers.sparse import Matrix, sparsity_of
from tests.ensemble.support import EVERYTHING, five_bus


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return five_bus(tmp_path_factory.mktemp("study"), EVERYTHING)


def assert_lowers(function, *arguments):
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    assert "callback" not in "".join(line for line in exported.mlir_module().splitlines() if "custom_call" in line)


@pytest.mark.long
def test_a_simulation_and_its_gradient_lower(study):
    def nadir_hz(loop, events):
        run = simulate(loop, events, 20.0, sample_s=0.5)
        return run.metrics.nadir_hz, run.trajectory

    assert_lowers(eqx.filter_value_and_grad(nadir_hz, has_aux=True), study.closed_loop(), study.member(0).events())


@pytest.mark.long
def test_the_gradient_of_a_batch_lowers(study):
    def mean_nadir_hz(loop, steps):
        return simulate_ensemble(loop, Events(steps), 20.0).metrics.nadir_hz.mean()

    assert_lowers(eqx.filter_grad(mean_nadir_hz), study.closed_loop(), study.members(8).load_steps)


@pytest.mark.long
def test_every_sharded_path_lowers(study):
    members = study.members(8)
    runner = Runner(study.closed_loop(), Settings(20.0), eqx.Partial(summary, np.arange(5.0)), 8, members)
    for path, some in ((0, Events(members.load_steps)), (OWN, members), (RODAS, members)):
        assert_lowers(runner.program(path, some).batch, shaped(path, some, 1))


def test_an_accelerators_dense_products_give_what_a_cpus_substitutions_do(study, monkeypatch):
    monkeypatch.setitem(DENSE_UP_TO, "cpu", 0)
    host, settings = Host.of(study.closed_loop()), Settings(np.float64(20))
    members = Events(study.members(8).load_steps)
    cpu, other = (stepper_for(0, host.start, Watch.of(host.loop, members), settings, device) for device in DENSE_UP_TO)
    assert cpu.propagators.dense is None and other.propagators.factors is None
    found, expected = (
        jax.tree.leaves([one.run.metrics for one in host.run(each, members, settings, 99)]) for each in (other, cpu)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_a_complex_matrix_is_filled_by_real_scatters():
    """A GPU would launch kernels for each entry of a complex one."""
    matrix = Matrix(np.array([1 + 2j, 3j, 4]), sparsity_of(2, [0, 0, 1], [0, 1, 1]))
    steps = jax.make_jaxpr(Matrix.dense)(matrix).eqns
    assert {step.outvars[0].aval.dtype.kind for step in steps if step.primitive.name == "scatter"} == {"f"}
    np.testing.assert_array_equal(matrix.dense(), [[1 + 2j, 3j], [0, 4]])


def test_the_algebra_is_chosen_for_the_device_that_is_compiled_for(monkeypatch):
    monkeypatch.setattr(shared_steps, "accelerator_installed", lambda: True)
    function = jax.jit(
        lambda x: shared_steps.on_own_device(lambda device: jax.lax.sin(x) if device == "cpu" else jax.lax.exp(x))
    )
    texts = [jax.export.export(function, platforms=[platform])(1.0).mlir_module() for platform in ("cpu", "cuda")]
    assert [("sine" in text, "exponential" in text) for text in texts] == [(True, False), (False, True)]


def test_the_width_follows_the_devices_memory():
    def squared_trace(shared, members):
        return jax.vmap(lambda x: jax.numpy.trace((shared + x) @ (shared + x)))(members)

    # A member needs between one and three matrices of 2 MiB, and half of the memory is to be used.
    sharded, members = Sharded(squared_trace, np.ones((512, 512)), jax.devices(), cpu_width=4), np.arange(3.0)
    assert 32 <= sharded.width_for(2**29, members) <= 128
    assert [sharded.width_for(memory, members) for memory in (1, 2**50)] == [1, 1024]


@pytest.mark.long
def test_an_accelerators_inverses_give_what_a_cpus_factors_do(study):
    host, settings = Host.of(study.closed_loop()), Settings(np.float64(20))
    members = shaped(OWN, study.members(2), 1)
    watch = Watch.of(host.loop, members)
    cpu, other = (stepper_for(OWN, host.start, watch, settings, device) for device in DENSE_UP_TO)
    assert other.inverted and not cpu.inverted
    found, expected = (
        jax.tree.leaves([one.run.metrics for one in host.run(each, members, settings, 999)]) for each in (other, cpu)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)
