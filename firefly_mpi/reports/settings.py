"""What a page says of the data and the priors."""

import os

from firefly_mpi._util.tables import Table
from firefly_mpi.results.findings import Document, Numbers
from firefly_mpi.results.priors import priors_table
from firefly_mpi.results.summary import supplied_tables


def about(config: Numbers, with_start: bool = True) -> str:
    """The data and the segment, in a sentence."""
    segment = config["segment"]
    source = "An injected signal" if "injection" in config else config.get("event", "Recorded strain")
    if names := [os.path.basename(each["strain"]) for each in config["data"].values() if "strain" in each]:
        source += f" in {', '.join(names)}"
    start = "each start"
    if with_start:
        start = f"{segment['start']:g} {'s' if segment['start_unit'] == 'seconds' else 'M'}"
    said = f"{source}: {segment['duration']:g} s from {start} after time {segment['reference_time']:.15g}"
    if "reference_mass" in segment and segment["start_unit"] == "mass":
        said += f", with M = {segment['reference_mass']:g} M☉"
    return f"{said}."


def settings_tables(config: Document, deviations: Numbers | None = None) -> dict[str, Table]:
    """`deviations` are the priors of an event's Kerr tests."""
    return {"Priors": priors_table(config, deviations)} | supplied_tables(config)
