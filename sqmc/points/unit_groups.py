"""The integers coprime to a modulus, laid out so that multiplying them is a cyclic shift."""

import numpy as np
from numpy.typing import NDArray


def factorise(n: int) -> dict[int, int]:
    """Return the exponent of each prime factor of ``n``."""
    exponents: dict[int, int] = {}
    prime = 2
    while prime * prime <= n:
        while n % prime == 0:
            exponents[prime] = exponents.get(prime, 0) + 1
            n //= prime
        prime += 1
    if n > 1:
        exponents[n] = 1
    return exponents


def divisors(n: int) -> list[int]:
    """Return the divisors of ``n`` in increasing order."""
    found = [1]
    for prime, exponent in factorise(n).items():
        found = [divisor * prime**k for divisor in found for k in range(exponent + 1)]
    return sorted(found)


def _cycle(prime: int, exponent: int) -> tuple[int, int]:
    """Return a generator and its order modulo a prime power; for 2, of the units 1 mod 4."""
    if prime == 2:
        return 5, 2 ** max(exponent - 2, 0)
    modulus, order = prime**exponent, (prime - 1) * prime ** (exponent - 1)
    cofactors = [order // factor for factor in factorise(order)]
    root = next(
        g
        for g in range(2, modulus)
        if g % prime and all(pow(g, c, modulus) != 1 for c in cofactors)
    )
    return root, order


def unit_table(modulus: int) -> NDArray[np.int64]:
    """Return the units modulo ``modulus``, with one axis for each of its prime factors.

    Multiplying two entries adds their indices, cyclically along each axis. When 4 divides the
    modulus only one of each pair (u, -u) is listed, the one that is 1 modulo 4.
    """
    table = np.ones((), np.int64)
    for prime, exponent in factorise(modulus).items():
        root, order = _cycle(prime, exponent)
        part = prime**exponent
        rest = modulus // part
        # By the Chinese remainder theorem: the root modulo this prime power, 1 modulo the rest.
        generator = (1 + (root - 1) * rest * pow(rest, -1, part)) % modulus
        powers = np.ones(1, np.int64)
        while powers.size < order:
            powers = np.append(powers, powers * pow(generator, powers.size, modulus) % modulus)
        table = np.multiply.outer(table, powers[:order]) % modulus
    return np.atleast_1d(table)
