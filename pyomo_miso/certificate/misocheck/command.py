"""The command line of the stand-alone checker. Its flags are those of `pyomo-miso solve`."""

import argparse
import re
from collections.abc import Sequence

import numpy as np

from .mimo import sum_rate as mimo
from .rounding import Array
from .sum_rate import weighted_sum_rate
from .verification import AnyProblem, verify

_AXES = ("sample", "transmitter", "user", "carrier", "receive", "antenna")


def main(words: Sequence[str] | None = None) -> int:
    """Print the verdict, and return 0 if the certificate holds. Bad flags exit with 2."""
    parser = _parser()
    arguments = parser.parse_args(words)
    problem = None
    if arguments.against is not None:
        try:
            problem = _problem(arguments)
        except (OSError, ValueError, EOFError) as error:
            parser.error(f"--against {arguments.against}: {error}")
    elif arguments != parser.parse_args(["--", arguments.file]):
        parser.error("these flags describe a problem; name its channels with --against H.npy")
    verdict = verify(arguments.file, problem)
    print(str(verdict).encode("ascii", "backslashreplace").decode())
    return 0 if verdict else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="checker.py",
        description="Check a certificate of optimality, and print the problem that it is about.",
        epilog="For other problems and file types, use `pyomo-miso verify --against`.",
        allow_abbrev=False,
    )
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # also -1e2 and -10,-5
    parser.add_argument("file", help="the certificate")
    add = parser.add_argument_group(
        "to confirm that it is about your weighted sum rate"
    ).add_argument
    add("--against", metavar="H.npy", help="the channels")
    add("--axes", default="user,antenna", help=f"their axes, from {', '.join(_AXES)}")
    add("--sample", type=int, metavar="N", help="which sample, counting from 0")
    add("--conjugate", action="store_true", help="the file means |h^H v|^2, not |h v|^2")
    for name, text in (("power", "one number, or one a transmitter"), ("noise", "1 by default")):
        add_one = parser.add_mutually_exclusive_group().add_argument
        add_one(f"--{name}", nargs="+", metavar="X", help=f"linear; {text}")
        add_one(f"--{name}-db", nargs="+", metavar="X", help="the same in dB")
        add_one(f"--{name}-dbm", nargs="+", metavar="X", help="the same in dBm")
    add("--weights", nargs="+", metavar="X", help="one a user; 1 by default")
    add("--streams", nargs="+", metavar="N", help="with a receive axis, the most that a user gets")
    add("--unit", choices=("bit", "nat"), default="bit", help="of the rates; bit by default")
    return parser


def _problem(arguments: argparse.Namespace) -> AnyProblem:
    axes = arguments.axes.replace("receiver", "user").replace(" ", "").split(",")
    channel = _channel(arguments, axes)
    transmitters, users, carriers, _, antennas = channel.shape
    if transmitters not in (1, users):
        raise ValueError("it needs one transmitter, or one for each user")
    power = _linear(arguments, "power", transmitters)
    noise = _linear(arguments, "noise", users)
    if power is None:
        raise ValueError("give the power too, with --power, --power-db or --power-dbm")
    if noise is None:
        noise = np.ones(users)
    if not (noise > 0).all():
        raise ValueError("the noise must be positive")
    weights = _numbers(arguments.weights or ["1"], "--weights", users)
    weights = weights / (np.log(2) if arguments.unit == "bit" else 1.0)
    if "receive" not in axes:
        if arguments.streams:
            raise ValueError("--streams needs a receive axis in --axes")
        return weighted_sum_rate(channel[:, :, :, 0], power, noise, weights)
    if carriers > 1:
        raise ValueError("a receive axis cannot stand beside carriers")
    streams = _numbers(arguments.streams or [str(antennas)], "--streams", users)
    if not ((streams >= 1) & (streams % 1 == 0)).all():
        raise ValueError("--streams takes positive whole numbers")
    channels = channel[:, :, 0] / np.sqrt(noise)[:, None, None]
    return mimo.weighted_sum_rate(channels, power, weights, streams.clip(1, antennas).astype(int))


def _channel(arguments: argparse.Namespace, axes: list[str]) -> Array:
    """Return the channels as [transmitter, user, carrier, receive, antenna]."""
    array = np.load(arguments.against, allow_pickle=False)
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iufc":
        raise ValueError("it must be one .npy array of numbers")
    if array.size == 0 or not np.isfinite(array).all():
        raise ValueError("it is empty, or holds a NaN or an infinity")
    if not (len(axes) == len(set(axes)) == array.ndim and set(axes) <= set(_AXES)):
        raise ValueError(
            f"it has shape {array.shape}; name each axis once in --axes, from {', '.join(_AXES)}"
        )
    missing = [axis for axis in _AXES if axis not in axes]
    array = array.reshape(array.shape + (1,) * len(missing))
    samples = array.transpose([(axes + missing).index(axis) for axis in _AXES]).astype(complex)
    sample = 0 if arguments.sample is None and len(samples) == 1 else arguments.sample
    if sample not in range(len(samples)):
        raise ValueError(f"pick --sample 0 to {len(samples) - 1}")
    return samples[sample].conj() if arguments.conjugate else samples[sample]


def _linear(arguments: argparse.Namespace, name: str, count: int) -> Array | None:
    """Return the power or the noise from whichever of its three flags is given."""
    flags = vars(arguments)
    if flags[name]:
        return _numbers(flags[name], f"--{name}", count)
    if flags[f"{name}_db"]:
        return 10 ** (_numbers(flags[f"{name}_db"], f"--{name}-db", count) / 10)
    if flags[f"{name}_dbm"]:
        return 10 ** ((_numbers(flags[f"{name}_dbm"], f"--{name}-dbm", count) - 30) / 10)
    return None


def _numbers(words: list[str], flag: str, count: int) -> Array:
    numbers = np.array([float(number) for word in words for number in word.split(",")])
    if len(numbers) not in (1, count) or not np.isfinite(numbers).all():
        raise ValueError(f"{flag} takes one finite number, or {count}")
    return np.broadcast_to(numbers, count)
