import jax
import jax.numpy as jnp
import pytest

from sleepjax.runtime import cost
from sleepjax.runtime.mesh import mesh_shape


def test_products_count_for_each_turn_of_a_scan():
    def program(a, image, kernel):
        a = jax.lax.scan(lambda a, _: (a @ jnp.ones((5, 5)), None), a, length=7)[0]
        return a, jax.lax.conv(image, kernel, (1,), "VALID")

    traced = jax.make_jaxpr(program)(jnp.ones((3, 5)), jnp.ones((2, 4, 10)), jnp.ones((6, 4, 3)))
    assert cost.product_flops(traced.jaxpr) == 7 * (2 * 3 * 5 * 5) + 2 * (2 * 6 * 8) * (4 * 3)


@pytest.mark.cpu_only
def test_the_operations_of_nested_loops_count_by_their_trips():
    def program(a):
        def inner(a, _):
            return jnp.sort(a)[::-1], None

        return jax.lax.scan(lambda a, _: jax.lax.scan(inner, a, length=11), a, length=13)[0]

    hlo = jax.jit(program).lower(jnp.ones(9)).compile().as_text()
    assert [each.times for each in cost.operations(hlo) if " sort(" in each.line] == [11 * 13]


@pytest.mark.parametrize(
    ("rows", "devices", "one_host", "several_hosts"),
    [
        (64, 4, (4, 1), (4, 1)),
        (64, 3, (2, 1), (1, 3)),
        (64, 6, (4, 1), (2, 3)),
        (8, 16, (8, 1), (8, 2)),
    ],
)
def test_spare_devices_idle_on_one_host_and_repeat_on_several(
    rows, devices, one_host, several_hosts
):
    assert mesh_shape(rows, devices, False) == one_host
    assert mesh_shape(rows, devices, True) == several_hosts
