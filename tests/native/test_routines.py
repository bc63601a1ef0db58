"""Each routine against NumPy or SciPy, in each form. The sizes fill no whole number of vectors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special
from scipy.optimize import lsq_linear

import jaxstein as js
from jaxstein.engine.inversion.outline import find_outline
from jaxstein.native.black import normalised_black, total_deviation
from jaxstein.native.definite import bounded_step, damped_solve
from jaxstein.native.exponential import complex_exp
from jaxstein.native.fourier_sum import fourier_sum, midpoints, uneven_sum
from jaxstein.native.gaussian import Levels, log_gaussian
from jaxstein.native.interpolation import chebyshev_nodes, interpolate
from jaxstein.native.products import normal_products
from jaxstein.transform.legendre.projection import project_kernel
from tests.helpers import INDEX, in_jax_alone, ravelled

pytestmark = pytest.mark.usefixtures("usual_promotion")
close = np.testing.assert_allclose


def normal(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def gaussian_operands(random, sizes, terms, nodes):
    n, count = sizes[-1], len(sizes)
    roots = random.normal(size=(terms, n, n)) / n
    symbols = np.geomspace(1e-4, 0.1, 3)[:, None] * random.uniform(0.5, 1, (2, 3, count))
    table = random.normal(size=count), random.normal(size=(3, count)), random.normal(size=count)
    coefficients = normal(random, 3 + terms, nodes)
    # The arguments of the pivots then add up to several half turns.
    coefficients[3:] = np.abs(coefficients[3:].real) + 30j * coefficients[3:].imag
    levels = Levels(*table, *symbols, random.uniform(1, 9, (3, count)))
    return levels, roots @ roots.mT, random.normal(size=n), np.eye(3 + terms), coefficients


def dense_gaussian(sizes, levels, matrices, curve, table, powers):
    """The eigenvalues of M have positive real parts too, so their principal logarithms are continuous."""
    a, b, c, *factors = table @ powers
    whole, total = np.eye(len(curve)) + np.einsum("kx,kij->xij", factors, matrices), 0
    for level, n in enumerate(sizes):
        weight, traces, lost, s, q, counts = (part[..., level, None] for part in levels)
        block, x = whole[:, :n, :n], b * s - c * q
        log_det = (
            np.log(np.linalg.eigvals(block)).sum(1) + b * traces[0] + c * traces[1] - b * b * traces[2] / 2
        )
        log_det += np.sum(counts * (np.log(1 - x) + x + (b * s) ** 2 / 2), axis=0)
        total += weight * (a * (np.linalg.inv(block) @ curve[:n] @ curve[:n] + lost) - log_det / 2)
    return total


@pytest.mark.parametrize(("sizes", "terms", "nodes"), [((1,), 1, 1), ((3, 5), 3, 11), ((12, 16), 2, 70)])
def test_the_gaussian_integral_and_its_slope_match_a_dense_factorisation(form, sizes, terms, nodes):
    random = np.random.default_rng(nodes)
    operands, direction = (gaussian_operands(random, sizes, terms, nodes) for _ in range(2))

    def value_and_slope(operands, direction):
        return jax.jvp(lambda *x: log_gaussian(sizes, *x)[0], operands, direction)

    def moved(step):
        return dense_gaussian(sizes, *jax.tree.map(lambda x, d: x + step * d, operands, direction))

    value, slope = form(value_and_slope)(operands, direction)
    close(value, moved(0.0), rtol=1e-11)
    close(slope, (8 * (moved(1e-5) - moved(-1e-5)) - moved(2e-5) + moved(-2e-5)) / 12e-5, rtol=1e-7)


def test_the_gaussian_integral_keeps_its_digits_near_the_identity_and_passes_nan(form):
    a, eigenvalues = np.array([1e-14, 1e-9 + 1e-9j, np.nan, 1e60j, -0.49]), np.array([1.0, 2.0, 0.5])

    def integral(a):
        table, levels = jnp.array([[0.0], [0.0], [0.0], [1.0]]), Levels.without_samples(jnp.ones(1))
        return log_gaussian((3,), levels, np.diag(eigenvalues)[None], np.zeros(3), table, a[None])[0]

    close(form(integral)(a), -special.log1p(a[:, None] * eigenvalues).sum(1) / 2, rtol=1e-14)


def later_spikes(spikes, time):
    u = np.append([0.0, 1.0], 0.5 + 1j * np.geomspace(0.01, 300, 9))
    return spikes.after(time / 3).log_transform(time, u, 8, w=-0.1 * u.imag)


@functools.cache
def spike_cases():
    """Points, a direction, and by the JAX form the values and their differences."""
    spikes = js.Spikes(
        0.02, 0.1, 4.0, 0.9, 0.9, [0.3, 0.1, 2], [6.0, 1.0, 9], [0.1, 0.8, 0.01], [0.05, 0.3, 0.1]
    )
    points = [(spikes.replace(noise=noise), 1.5) for noise in (0.0, 0.9, 6.0)]
    random, exponent = np.random.default_rng(0), jax.jit(lambda *point: in_jax_alone(later_spikes)(*point))
    direction = jax.tree.map(lambda x: x * random.normal(size=np.shape(x)), points[1])
    down, here, up = (
        np.array(
            [
                exponent(*jax.tree.map(lambda x, d, step=step: x + step * d, point, direction))
                for point in points
            ]
        )
        for step in (-1e-6, 0.0, 1e-6)
    )
    return points, direction, here, (up - down) / 2e-6


@pytest.mark.parametrize("form", [2, 4, 8, pytest.param("jax", marks=pytest.mark.slow)], indirect=True)
def test_the_riccati_equations_and_their_slopes_match_the_jax_form(form):
    points, direction, values, slopes = spike_cases()
    along = form(lambda points: jax.vmap(lambda point: jax.jvp(later_spikes, point, direction))(points))
    found = along(jax.tree.map(lambda *each: np.array(each), *points))
    close(found[0], values, rtol=1e-10, atol=1e-13)
    close(found[1], slopes, rtol=1e-5, atol=1e-7)


def linear_map_matches(form, apply, matrix_of, vectors, *others):
    """`matrix_of(*others)` acts on real parts followed by imaginary ones. Rows share `others`; so does the transpose."""
    matrix = matrix_of(*others)
    images = form(jax.vmap(apply, (0, *[None] * len(others))))(vectors, *others)
    expected = np.concatenate([vectors.real, vectors.imag], axis=1) @ matrix
    close(images, expected, rtol=0, atol=1e-13 * np.abs(matrix).sum(0).max())
    weights = np.cos(np.arange(matrix.shape[1]))
    gradient = form(jax.grad(lambda vector: jnp.sum(apply(vector, *others) * weights).real))(vectors[0])
    close(np.append(gradient.real, -gradient.imag), (matrix @ weights).real, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("count", "points", "vectors"), [(1, 1, 1), (7, 45, 35)])
def test_interpolation_is_the_polynomial_through_the_nodes_and_their_mirror_images(
    form, count, points, vectors
):
    random, nodes = np.random.default_rng(0), chebyshev_nodes(count)

    def matrix_of(x):
        vander = functools.partial(np.polynomial.chebyshev.chebvander, deg=2 * count - 1)
        right, left = np.split((vander(x) @ np.linalg.inv(vander(np.append(nodes, -nodes)))).T, 2)
        return np.concatenate([right + left, 1j * (right - left)])

    x = np.append(nodes[-1], random.uniform(-1, 1, points - 1))
    linear_map_matches(form, interpolate, matrix_of, normal(random, vectors, count), x)


@pytest.mark.parametrize(("bands", "strikes", "vectors"), [((1,), 1, 1), ((512, 45, 45), 19, 35)])
def test_the_fourier_sum_adds_its_bands_within_their_half_periods(form, bands, strikes, vectors):
    random, x = np.random.default_rng(0), midpoints(*bands)[:, None]
    terms, angles = normal(random, vectors, sum(bands)), random.uniform(-4, 4, (len(bands), strikes))

    def matrix_of(angles):
        angles = np.repeat(angles, bands, axis=0)
        return np.concatenate([np.cos(x * angles), np.sin(x * angles)]) * np.tile(
            np.abs(angles) < np.pi, (2, 1)
        )

    total = functools.partial(fourier_sum, bands=bands)
    linear_map_matches(form, total, matrix_of, terms, angles)
    slope = form(lambda angles: jax.jvp(functools.partial(total, terms[0]), (angles,), (angles,))[1])(angles)
    gap = (matrix_of(angles * (1 + 1e-8)) - matrix_of(angles * (1 - 1e-8))) / 2e-8
    close(slope, np.append(terms[0].real, terms[0].imag) @ gap, rtol=0, atol=1e-7 * sum(bands) ** 1.5)


def test_the_uneven_sum_takes_any_points(form):
    random = np.random.default_rng(0)

    def matrix_of(x, angles):
        return np.concatenate([np.cos(np.outer(x, angles)), np.sin(np.outer(x, angles))])

    points = random.uniform(0, 30, 13), random.normal(size=11)
    linear_map_matches(form, uneven_sum, matrix_of, normal(random, 7, 13), *points)


def test_a_nan_spoils_only_what_depends_on_it(form):
    vector, x = np.ones(5, complex), np.array([0.1, np.nan, 0.3])
    for found in (
        form(interpolate)(vector, x),
        form(lambda terms, x: fourier_sum(terms, x[None], (5,)))(vector, x),
        form(uneven_sum)(vector, np.arange(5.0), x),
        form(complex_exp)(x + 1j),
        form(complex_exp)(1j * x),
        form(normalised_black)(-x, np.ones(3)),
        form(normalised_black)(-np.ones(3), x),
        form(total_deviation)(-x, np.full(3, 0.1)),
        form(total_deviation)(np.zeros(3), x),
    ):
        assert np.isnan(found).tolist() == [False, True, False]


def test_the_exponential_is_accurate_to_rounding_over_the_range_of_a_double(form):
    random = np.random.default_rng(0)
    z = random.uniform(-670, 709, 5001) + 1j * random.normal(size=5001) * 10 ** random.uniform(-9, 7, 5001)
    close(form(complex_exp)(z), np.exp(z), rtol=1e-15)
    assert form(complex_exp)(np.array([-800 + 1j, -np.inf, -1e9 + 1e300j])).tolist() == [0, 0, 0]


def test_blacks_price_is_the_integral_of_its_vega(form):
    x, s = (
        grid.ravel() for grid in np.meshgrid([0, -1e-6, -0.01, -0.4, -2.5, -6], [1e-3, 0.05, 0.07, 0.9, 9])
    )

    def price(x, s):
        # In units of the vega at s, which may be far below any tolerance.
        exponent = lambda t: -((x / t) ** 2 + t * t / 4) / 2  # noqa: E731
        ends = s * np.append(0, np.geomspace(1e-9, 1, 40))
        pieces = zip(ends, ends[1:], strict=False)
        area = sum(
            integrate.quad(lambda t: np.exp(exponent(t) - exponent(s)), *p, epsabs=0)[0] for p in pieces
        )
        return area * np.exp(exponent(s)) / np.sqrt(2 * np.pi)

    visible = x / s > -30
    close(form(normalised_black)(x, s)[visible], list(map(price, x[visible], s[visible])), rtol=2e-12)


def test_blacks_inverse_needs_no_more_than_its_fixed_steps(form):
    random = np.random.default_rng(0)
    x, s = -np.exp(random.uniform(-25, 4, 50_001)), np.exp(random.uniform(-14, 2, 50_001))
    price = np.asarray(form(normalised_black)(x, s))
    live = price > 1e-300
    close(form(total_deviation)(x[live], price[live]), s[live], rtol=1e-10)


@pytest.mark.parametrize(("n", "columns"), [(1, 1), (13, 1), (41, 41)])
def test_a_definite_system_is_solved_and_an_indefinite_one_gives_nan(form, n, columns):
    root, right = (np.random.default_rng(n).normal(size=(n, size)) for size in (n, columns))
    matrices = (
        root @ root.T + np.eye(n) + np.stack([np.zeros((n, n)), -1e3 * np.diag(np.arange(n) == n // 2)])
    )
    scale, free = np.linspace(1, 2, n), (np.arange(n) % 3 > 0) | (np.arange(n) == n // 2)
    solved, refused = form(jax.vmap(lambda matrix: damped_solve(matrix, scale, 0.1, free, right)))(matrices)
    close(
        solved[free],
        np.linalg.solve((matrices[0] + 0.1 * np.diag(scale))[free][:, free], right[free]),
        rtol=0,
        atol=1e-12,
    )
    assert not solved[~free].any() and np.isnan(refused[free]).all()


def test_a_step_ends_on_the_minimum_within_the_bounds_and_leaves_out_a_secant_that_spoils_it(form):
    root, target = np.random.default_rng(0).normal(size=(9, 9)) + 5 * np.eye(9), np.linspace(-1, 1.3, 9) ** 3
    curvature, zeros, ones = root.T @ root, np.zeros(9), np.ones(9)

    def step(share):
        vectors = zeros, -curvature @ target, ones, -1.5 * ones, ones
        return bounded_step(curvature / 2, share * curvature, jnp.array(True), jnp.zeros(()), *vectors)

    trials, used_secant = form(jax.vmap(step))(np.array([0.5, -1.0]))
    for trial, factor in zip(trials, (1, 2), strict=True):
        close(trial, lsq_linear(root, factor * root @ target, (-1.5, 1), "bvls").x, rtol=0, atol=1e-12)
    assert used_secant.tolist() == [True, False] and trials.max() == 1


@pytest.mark.parametrize(("width", "is_chained"), [(1, True), (13, True), (21, False)])
def test_normal_products_are_those_of_the_whole_jacobian(form, width, is_chained):
    random = np.random.default_rng(0)
    table = random.normal(size=(3, 5, width)) * (np.arange(width) < np.array([9, 0, 99])[:, None, None])
    chain = random.normal(size=(3, 5, 11)).round() if is_chained else None
    whole = np.hstack(chain.mT @ table if is_chained else table)
    close(form(normal_products)(table[:, :-1], table[:, -1], chain), whole @ whole.T, rtol=0, atol=1e-11)


def by_quadrature(hurst):
    """The same kernel, which is projected like any other."""
    return js.Gamma(hurst, 0.0)


@pytest.mark.parametrize("levels", [(2,), (5, 7)])
def test_the_fractional_kernels_projection_and_its_slopes_match_quadrature(form, levels):
    def fields(kind, given):
        own = project_kernel(kind(given[0]), given[1], levels, levels[-1])
        matrices = own.matrices * own.scales[:, None, None]
        return own.weights, own.corner * own.scales[0], matrices, own.traces, own.symbols

    # The first two share H, and so some of the work.
    given = np.array([[0.1, 0.5], [0.1, 3.0], [0.9, 0.01]])
    ours, theirs = (
        jax.vmap(lambda x, kind=kind: jax.jvp(functools.partial(fields, kind), (x,), (x,)))
        for kind in (js.Fractional, by_quadrature)
    )
    close(ravelled(form(ours)(given)), ravelled(jax.jit(theirs)(given)), rtol=1e-7, atol=1e-9)


def test_strong_reversion_inside_the_kernel_gives_the_exponential_kernel_at_one_half(form):
    def fields(kernel, reversion):
        own = project_kernel(kernel, 1.0, (9, 13), 13, reversion)
        return own.kappa, own.matrices[0] * own.scales[0], own.real_symbol[:6], own.squared_symbol[:6]

    def both(reversion):
        damped = jax.jvp(functools.partial(fields, js.Fractional(0.5)), (reversion,), (1.0,))
        plain = jax.jvp(
            lambda x: (x, *fields(js.Exponentials(jnp.ones(1), -x[None]), None)[1:]), (reversion,), (1.0,)
        )
        return damped, plain

    close(*map(ravelled, form(both)(np.float64(-20))), rtol=0, atol=1e-6)


def test_the_outline_finds_the_variance_and_the_fall_of_a_gaussian_law(form):
    model, maturity = INDEX.replace(nu=1e-9, kappa=0.0, curve=js.Drift(0.2, 0.0)), np.array([1e-4, 1.0, 9.0])
    outline = form(jax.vmap(lambda maturity: find_outline(model, maturity, 16, 20.0)))(maturity)
    close(outline.variance, 0.04 * maturity, rtol=1e-7)
    close(outline.fallen, np.sqrt(2 * 20 / (0.04 * maturity)), rtol=1e-7)
