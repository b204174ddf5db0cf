"""The one problem that the flags of `solve` or `verify` state."""

import argparse
from typing import Any, NamedTuple, TextIO

from pyomo.core import ConcreteModel

from pyomo_miso.cli import flags, surface
from pyomo_miso.errors import InputError
from pyomo_miso.files.channels import Channels
from pyomo_miso.files.sizes import ChannelDemand
from pyomo_miso.modeling.builders import model_of
from pyomo_miso.scenarios.scenario import Scenario


class Stated(NamedTuple):
    model: ConcreteModel
    scenario: Scenario
    channels: Channels
    sample: int
    power: list[float]
    keywords: dict[str, Any]  # those of the builder


def stated_problem(arguments: argparse.Namespace, stream: TextIO) -> Stated:
    """Build the model for the channels in `arguments.file`, and tell the stream what was read."""
    power = flags.linear(arguments.power, arguments.power_db, arguments.power_dbm)
    if power is None:
        raise InputError("Give the power too, with --power, --power-db or --power-dbm.")
    demand = ChannelDemand(is_joint=arguments.serving == "all")
    channels = flags.channels(arguments, surface.is_connected(arguments), demand=demand)
    keywords = flags.builder_keywords(arguments)
    sample = 0 if arguments.sample is None and len(channels) == 1 else arguments.sample
    if sample not in range(len(channels)):
        raise InputError(
            f"{channels}. Pick --sample 0 to {len(channels) - 1}, or run `pyomo-miso sweep` on all."
        )
    print(channels, file=stream, flush=True)
    scenario = Scenario.of_sample(channels._held, channels[sample], power, keywords)
    scenario.check_snr()
    return Stated(model_of(scenario), scenario, channels, sample, power, keywords)
