"""A precoder's outputs, as a method of a sweep."""

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.errors import InputError
from pyomo_miso.files.entries import as_complex
from pyomo_miso.files.formats import entries_in
from pyomo_miso.files.reader import MAX_MEGABYTES, Source, read_named
from pyomo_miso.scenarios.axes import in_order, parse_axes
from pyomo_miso.scenarios.hardware import HybridArray
from pyomo_miso.scenarios.scenario import MimoScenario, Scenario
from pyomo_miso.scenarios.uplink import UPLINK

_AXES = ("sample", "power", "user", "carrier", "antenna")
_PRECODER_AXES = ("sample", "power", "user", "antenna", "stream")
_SAME_POWER_DB = 1e-6


class Beamformers:
    """A precoder's outputs for all samples, which a sweep scores like any other method.

    Args:
        source: A file, an array or a tensor.
        axes: The names of its axes in order, from sample, power, user, carrier, antenna, stream and
            complex. Only users with several antennas have streams, and without that axis each has
            one. A hybrid array has chain in place of antenna. The entries of a power axis belong
            to the sweep's powers in their order, unless the file names its own in an array
            `power_db`, as exported labels do.
        variable: The name of the array, if the file has several.
        rescale: Scale each transmitter's beams to its full power, so one set serves all powers.
        samples: Keep only the first so many.
        max_megabytes: A larger array is refused before it is loaded.
        phases: The complex phases [sample, (power,) ...] of a surface or a hybrid array, each set
            shaped as that of the model. By default they are the file's array `phases`, which
            exported labels have.
    """

    # What a file of labels holds beside the beams. The pickles of the first releases lack these.
    _powers_db: Array | None = None
    _dbm: bool | None = None
    _common: Array | None = None  # [sample, power, 1, carrier, antenna]
    _phases: Array | None = None  # [sample, power, ...]
    _has_streams = False  # an object sets this only if it is true, or its digest would change

    def __init__(
        self,
        source: Source,
        axes: str | Sequence[str],
        *,
        variable: str | None = None,
        rescale: bool = False,
        samples: int | None = None,
        max_megabytes: float = MAX_MEGABYTES,
        phases: ArrayLike | None = None,
    ) -> None:
        names = parse_axes(axes, (*_AXES, "chain", "stream"))
        if {"antenna", "chain"} <= set(names):
            raise InputError("Beams are either on the antennas or on the chains; name only one.")
        if "stream" in names:
            if "carrier" in names:
                raise InputError("Precoders with a stream axis have no carriers; name only one.")
            self._has_streams = True
        array, self.description = read_named(source, names, variable, max_megabytes, "beamformers")
        whole = in_order(array, [name.replace("chain", "antenna") for name in names], self._axes)
        self.array = whole[:samples]
        self.rescale = rescale

        beside = _arrays_beside(source, max_megabytes)
        self._powers_db = None
        if "power_db" in beside and beside["power_db"].size == whole.shape[1]:
            self._powers_db = beside["power_db"].real.ravel()
        self._dbm = bool(beside["dbm"].any()) if "dbm" in beside else None
        self._common = None
        if "common" in beside and beside["common"].size == whole[:, :, :1].size:
            self._common = beside["common"].reshape(whole[:, :, :1].shape)[:samples]
        given = beside.get("phases") if phases is None else finite_array(phases, "phases")
        settings = None if given is None else _one_setting_each(given, whole.shape[:2])
        self._phases = None if settings is None else settings[:samples]
        if settings is None and phases is not None:
            raise InputError(
                f"{self.description}; the phases must be [sample, (power,) element], or have a "
                "matrix in place of the elements."
            )

    def check(
        self, samples: int, powers: int, shape: tuple[int, ...] | None, common: bool = False
    ) -> None:
        """Raise InputError unless the array fits a sweep of these sizes.

        `shape` is that of one sample's beams, if known. With `common`, one more beam may follow.
        """
        held = self.array.shape
        fits = not shape or held[2:] in (shape, (shape[0] + common, *shape[1:]))
        if held[0] != samples or not fits:
            each = " x ".join(map(str, shape or held[2:]))
            raise InputError(
                f"{self.description}; but the sweep has {samples} samples of {each} "
                f"({', '.join(self._axes[2:])}). Check the order of the axes."
            )
        if held[1] != powers and not self._serves_any_power and self._powers_db is None:
            raise InputError(
                f"{self.description}; but the sweep has {powers} powers. Give a power axis of that "
                "length, or --rescale (rescale in Python) to scale one set to each power."
            )

    def at(
        self,
        sample: int,
        index: int,
        power: float,
        network: Scenario | str | None = None,
        *,
        kind: str = "bc",
    ) -> Array:
        """Return one sample's beams [user, carrier, antenna], or precoders [user, antenna, stream].

        Args:
            sample: Its number.
            index: The place on the power axis.
            power: The linear power to which the beams are rescaled, if they are.
            network: Another name for `kind`, which also takes a sample's scenario. Both names
                are part of the released interface.
            kind: With "bc" one transmitter sends all beams. With "ic" or "uplink" each has its own.
        """
        beams = self.array[sample, index % self.array.shape[1]]
        if not self.rescale:
            return beams
        if isinstance(network, Scenario):
            return at_full_power(beams, power, network, self._has_streams)
        if (network or kind) in ("ic", UPLINK):
            return np.array([at_full_power(own, power, None) for own in beams])
        return at_full_power(beams, power, None)

    # The rest is for the package `sweeps`.

    @property
    def _axes(self) -> tuple[str, ...]:
        return _PRECODER_AXES if self._has_streams else _AXES

    def _shape_for(self, scenario: Scenario) -> tuple[int, ...]:
        """Return the shape that one sample's beams must have in a scenario."""
        users, carriers, antennas = scenario.direct.shape
        is_mimo = isinstance(scenario, MimoScenario)
        if self._has_streams and not is_mimo:
            raise InputError(
                f"{self.description}; but streams are for users with several antennas. Name the "
                "channels' axis receive, or leave the axis stream out."
            )
        if self._has_streams:
            return users, antennas, self.array.shape[-1]
        return users, 1 if is_mimo else carriers, antennas

    def _of_sweep(
        self, sample: int, index: int, power: float, scenario: Scenario | None, with_common: bool
    ) -> Array:
        """Return what `at` does. `with_common` adds the common beam of exported labels, last."""
        if not with_common or self._common is None:
            return self.at(sample, index, power, scenario)
        beams = np.concatenate([self.array[sample, index], self._common[sample, index]])
        return at_full_power(beams, power, scenario) if self.rescale else beams

    def _phases_at(self, sample: int, index: int) -> Array | None:
        return None if self._phases is None else self._phases[sample, index]

    def _check_phases(self, shape: tuple[int, ...] | None) -> None:
        """Raise InputError unless there are phases. `shape` is that of one set, if it is known."""
        if self._phases is None or (shape and not _is_shaped(self._phases[0, 0], shape)):
            each = " x ".join(map(str, shape)) if shape else "element"
            raise InputError(
                f"{self.description}; beside a surface or chains they need phases [sample, "
                f"(power,) {each}], as the file's array `phases` or that argument of Beamformers."
            )

    @property
    def _serves_any_power(self) -> bool:
        return self.array.shape[1] == 1 and self.rescale

    def _index_of(self, power_db: float, dbm: bool, powers_db: list[float]) -> int | None:
        """Return the place of a power on the power axis, if any. `powers_db` are the sweep's."""
        if self._serves_any_power:
            return 0
        if self._powers_db is None:
            return powers_db.index(power_db) if power_db in powers_db else None
        in_own_unit = power_db if self._dbm is None else power_db + 30 * (self._dbm - dbm)
        matches = np.flatnonzero(abs(self._powers_db - in_own_unit) <= _SAME_POWER_DB)
        return int(matches[0]) if len(matches) else None

    def _check_powers(self, powers_db: list[float], dbm: bool) -> None:
        for power_db in powers_db:
            if self._powers_db is not None and self._index_of(power_db, dbm, powers_db) is None:
                held = ", ".join(f"{own:g}" for own in self._powers_db)
                raise InputError(
                    f"{self.description}; they are for {held} dB{'m' * bool(self._dbm)}, but the "
                    f"sweep has {power_db:g} dB{'m' * dbm}. Sweep over the file's powers, or "
                    "rescale a set that has only one."
                )


def _is_shaped(array: Array, shape: tuple[int, ...]) -> bool:
    """Return whether an array has a shape, apart from axes of length one."""
    return array.squeeze().shape == tuple(length for length in shape if length != 1)


def at_own_phases(scenario: Scenario, phases: Array) -> Scenario:
    """Return a scenario at some phases. Those of a user's own model may not fit its hardware."""
    if scenario.hardware and _is_shaped(phases, scenario.hardware.shape):
        return scenario.at_phases(phases.reshape(scenario.hardware.shape))
    return scenario


def _one_setting_each(phases: Array, leading: tuple[int, ...]) -> Array | None:
    """Return phases with a vector or a matrix behind these `leading` axes, if they fit them."""
    for setting in (phases.shape[-1:], phases.shape[-2:]):
        if setting and phases.size == math.prod(leading + setting):
            return phases.reshape(leading + setting)
    return None


def at_full_power(
    beams: Array, power: float, scenario: Scenario | None, has_streams: bool = False
) -> Array:
    """Return `beams` [user, carrier, antenna] scaled so that each transmitter spends this power.

    In a joint transmission, only the busiest transmitter does. Without a scenario, one transmitter
    sends all beams, and they may have any shape. A study stores a digest of the result, so even
    its rounding must not change. With `has_streams`, they are [user, antenna, stream]. The
    scenario of a hybrid array must be at its phases.
    """
    if has_streams:
        return at_full_power(beams.swapaxes(1, 2), power, scenario).swapaxes(1, 2)
    largest = abs(beams).max(initial=0.0)
    if largest and not 1e-100 < largest < 1e100:  # their squares would not fit a float
        beams = beams / largest
    if scenario and isinstance(scenario.hardware, HybridArray):
        used = scenario.spent(beams).sum()
    elif scenario is None or scenario.transmitters == 1:
        used = (abs(beams) ** 2).sum()
    elif scenario.serving is None:  # scaling a joint beam's parts apart would turn it
        used = ((abs(beams) ** 2).sum((0, 1)) @ scenario.masks.T).max()
    else:
        each = (abs(beams) ** 2).sum((1, 2))
        used = scenario.pooled(each)[:, None, None]
    return beams * np.sqrt(power / np.where(used > 0, used, 1.0))


def _arrays_beside(source: Source, max_megabytes: float) -> dict[str, Array]:
    """Return those arrays of a file by which exported labels describe their beamformers."""
    if not isinstance(source, str | PathLike):
        return {}
    with entries_in(Path(source), 1e6 * max_megabytes) as entries:
        return {
            entry.name: as_complex(entry.load())
            for entry in entries
            if entry.name in ("power_db", "dbm", "common", "phases")
            and not entry.fault
            and 16 * np.prod(entry.shape, dtype=float) <= 1e6 * max_megabytes
        }
