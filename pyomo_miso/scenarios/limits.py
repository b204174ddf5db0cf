"""The limits on the size and the strength of a standard scenario."""

from pyomo_miso.errors import InputError

LIMITS = {
    "users": 256,
    "antennas": 8192,
    "carriers": 4096,
    "users^2 x carriers": 200_000,
    "users^2 x carriers x antennas": 10_000_000,
}
"""Past these sizes a model would need gigabytes, and minutes to build and read."""
MIMO_LIMITS = {
    "users": 64,
    "antennas": 1024,
    "users x receive antennas^2": 1024,
    "users x antennas^2": 2_100_000,
    "(users x receive antennas)^2 x antennas": 2_100_000,
}
"""The same with a receive axis, where each user's interference and its price are matrices."""
MOST_DESIGNED_USERS = 32
MOST_SURFACE_GAINS = 2048
"""The most users, and users times antennas, beside a surface. More make a Newton step slow."""
MOST_PATHS = 2**24
"""The most numbers that a builder makes for the paths through some hardware, 16 bytes each."""
HIGHEST_SNR_DB = 150.0
"""Above this, the noise is lost in the rounding of the interference."""


def check_size(users: int, carriers: int, antennas: int) -> None:
    """Raise InputError past one of the `LIMITS`. The antennas are those of one beam."""
    sizes = users, antennas, carriers, users**2 * carriers, users**2 * carriers * antennas
    _check(LIMITS, sizes)


def check_mimo_size(users: int, receive: int, antennas: int) -> None:
    """Do the same for the `MIMO_LIMITS`."""
    products = users * receive**2, users * antennas**2, (users * receive) ** 2 * antennas
    _check(MIMO_LIMITS, (users, antennas, *products), " with a receive axis")


def check_size_beside_surface(users: int, antennas: int) -> None:
    """Raise InputError past the limits that a solver has beside a surface."""
    limits = {"users": MOST_DESIGNED_USERS, "users x antennas": MOST_SURFACE_GAINS}
    _check(limits, (users, users * antennas), " beside a surface")


def check_paths(count: int) -> None:
    """Raise InputError if some hardware would have more paths than `MOST_PATHS`."""
    if count > MOST_PATHS:
        raise InputError(
            f"The hardware has {count:,} paths, over the limit of {MOST_PATHS:,}. Check the order "
            "of the axes, or take fewer elements, sides or chains, or a smaller group_size."
        )


def _check(limits: dict[str, int], sizes: tuple[int, ...], where: str = "") -> None:
    for (name, limit), size in zip(limits.items(), sizes, strict=True):
        if size > limit:
            raise InputError(
                f"The problem has {size:,} {name}, over the limit of {limit:,}{where}. "
                "Check the order of the channel's axes, or take a part of it."
            )
