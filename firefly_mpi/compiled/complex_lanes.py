"""Complex numbers in SIMD vectors, as pairs of a real and an imaginary part.

An array of them has the two parts along its last axis but one.
"""

import numpy as np

from firefly_mpi.compiled.cache import helper
from firefly_mpi.compiled.lanes import WIDTH, Vector, load, spread, store

Complex = tuple[Vector, Vector]


@helper
def load_complex(array: np.ndarray, index: tuple[int, ...]) -> Complex:
    return load(array, index + (0,)), load(array, index + (1,))  # noqa: RUF005  # numba cannot unpack here.


@helper
def store_complex(array: np.ndarray, index: tuple[int, ...], value: Complex) -> None:
    store(array, index + (0,), value[0])  # noqa: RUF005
    store(array, index + (1,), value[1])  # noqa: RUF005


@helper
def gather(vector: np.ndarray, values: np.ndarray, first: int) -> None:
    """Fill one vector's two parts with complex numbers from `first` on. The lanes beyond the last repeat it."""
    for lane in range(WIDTH):
        value = values[min(first + lane, len(values) - 1)]
        vector[0, lane] = value.real
        vector[1, lane] = value.imag


@helper
def constant(real: float) -> Complex:
    return spread(real), spread(0.0)


@helper
def conjugate(z: Complex) -> Complex:
    return z[0], 0 - z[1]


@helper
def scaled(z: Complex, factor: Vector) -> Complex:
    return z[0] * factor, z[1] * factor


@helper
def plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@helper
def minus(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@helper
def times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@helper
def squared_modulus(z: Complex) -> Vector:
    return z[0] * z[0] + z[1] * z[1]


@helper
def power(z: Complex, exponent: int) -> Complex:
    result = constant(1.0)
    while exponent:
        if exponent % 2:
            result = times(result, z)
        z = times(z, z)
        exponent //= 2
    return result
