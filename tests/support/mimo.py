"""Problems of the MIMO form, as its engine takes them."""

import numpy as np

from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT, OBJECTIVE, Problem


def rayleigh(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def network(H, power, serving=None, weights=1.0, streams=None, floors=0.0, **keywords):
    """A weighted sum rate in nats, for H [transmitter, user, receive, antenna].

    The further keywords are `antenna_power` and `circuit_power`.
    """
    sites, users, _, antennas = H.shape
    floors = np.broadcast_to(floors, users)
    floored = np.flatnonzero(floors)
    terms = antennas if "antenna_power" in keywords else 0
    first_floor = FIRST_CONSTRAINT + sites * (1 + terms)
    rows = first_floor + len(floored)
    constant, rates = np.zeros(rows), np.zeros((rows, users))
    traces, on_terms = np.zeros((sites, rows)), np.zeros((sites, rows, terms))
    rates[OBJECTIVE] = weights
    constant[1] = keywords.get("circuit_power", 1.0)
    traces[:, 1] = -float("circuit_power" in keywords)
    for site in range(sites):
        row = FIRST_CONSTRAINT + site * (1 + terms)
        constant[row], traces[site, row] = power, 1.0
        constant[row + 1 : row + 1 + terms] = keywords.get("antenna_power", 0.0)
        on_terms[site, row + 1 : row + 1 + terms] = np.eye(terms)
    constant[first_floor:] = -floors[floored]
    rates[first_floor + np.arange(len(floored)), floored] = 1.0
    return Problem(
        channels=H + 0j,
        site=np.arange(users) % sites if serving is None else np.asarray(serving),
        streams=np.broadcast_to(streams or antennas, users).copy(),
        constant=constant,
        rates=rates,
        traces=traces,
        weights=on_terms,
        vectors=np.tile(np.eye(antennas, dtype=complex)[:terms], (sites, 1, 1)),
    )
