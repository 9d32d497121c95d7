"""What goes on the page of one fit."""

import os
from collections.abc import Iterator

import numpy as np
import tomli_w

from firefly_mpi._util.drawings import Drawing
from firefly_mpi._util.tables import Table, listed, with_error
from firefly_mpi.config.base import POST_MERGER
from firefly_mpi.data.readers.imr import read_posterior, remnant_samples
from firefly_mpi.findings.measuring.remnants import REMNANT
from firefly_mpi.findings.records import Verdict
from firefly_mpi.findings.wording.phrases import counted
from firefly_mpi.physics.components.sinusoids import free_sinusoids
from firefly_mpi.plot import drawings
from firefly_mpi.plot.spectra import KERR_MODES, Samples
from firefly_mpi.reports.layout import Contents, led_by
from firefly_mpi.reports.settings import about, settings_tables
from firefly_mpi.results.checks.thresholds import threshold_of
from firefly_mpi.results.findings import Findings
from firefly_mpi.results.modes import QuotedFit, mode_labels, modes_table
from firefly_mpi.results.record import Record
from firefly_mpi.results.summary import delay_notes, run_tables, table_rows


def contents_of(record: Record) -> Contents:
    """Before its findings are known."""
    appendix = settings_tables(record.config)
    if record.derived:
        appendix["Derived quantities"] = table_rows(record, derived=True)
    appendix["Diagnostics"] = _diagnostics(record)
    title = "Linear model"
    subtitle = ""
    figures = list(drawings.of_run(record))
    if record.dataset.segments:
        kind = "Post-merger harmonics" if _is_post_merger(record) else "Ringdown of"
        title = f"{kind} {' + '.join(mode_labels(record))} in {', '.join(record.dataset.segments)}"
        subtitle = " ".join([about(record.config), *delay_notes(record)])
        figures += _beside_the_imr(record)
    ln_bayes_factor = with_error(record.evidence["ln_bayes_factor"], record.evidence["ln_evidence_error"])
    size = counted(len(record.parameters), "free parameter")
    return Contents(
        title=title,
        opening=[f"The model, with {size}, has ln B = {ln_bayes_factor} against noise alone."],
        warnings=record.warnings,
        drawings=led_by(figures, "waveform"),
        tables=run_tables(record),
        subtitle=subtitle,
        appendix=appendix,
        config=tomli_w.dumps(record.config),
    )


def _is_post_merger(record: Record) -> bool:
    return record.config["model"].get("template") == POST_MERGER


def quoted_tables(fit: QuotedFit, found: Findings) -> dict[str, Table]:
    """With no confirmed ringdown there are no modes to quote."""
    if found["signal"]["verdict"] != Verdict.FOUND:
        return {}
    title = "Each mode at the start: median [5%, 95%]"
    if fit.counts_from_the_peak:
        title = "Each mode: median [5%, 95%]. The amplitude and phase of all but damped sinusoids are at the peak"
    if unfound := [label for label, mode in found["modes"].items() if mode["verdict"] != Verdict.FOUND]:
        title += f". This fit does not establish {listed(unfound, 'or')}"
    return {title: modes_table(fit)}


def _diagnostics(record: Record) -> Table:
    numbers = record.diagnostics | {f"seconds of {stage}": seconds for stage, seconds in record.timings.items()}
    rows = [[name, f"{value:.5g}", threshold_of(name)] for name, value in numbers.items()]
    return [["quantity", "value", "warns when"], *rows]


def _beside_the_imr(record: Record) -> Iterator[Drawing]:
    """The remnant beside the IMR posterior's, and free sinusoids over the Kerr modes of the best remnant at hand."""
    columns = record.posterior | record.derived
    own = {name: columns[name] for name in REMNANT if name in columns}
    has_region = len(own) == len(REMNANT) and all(map(np.ptp, own.values()))
    sinusoids = free_sinusoids(record.config["model"].get("sinusoids", 0))
    imr = _imr_remnant(record) if has_region or sinusoids else {}
    if has_region and imr:
        yield drawings.of_remnants({"ringdown": record, "IMR posterior": imr})
    if sinusoids:
        injected = {name: np.array([record.truth[name]]) for name in REMNANT if name in record.truth}
        remnants = {"the injected remnant": injected, "the IMR posterior": imr, "this fit's remnant": own}
        label = next((label for label, each in remnants.items() if len(each) == len(REMNANT)), "")
        yield drawings.of_sinusoids([record], remnants.get(label), label, KERR_MODES)


def _imr_remnant(record: Record) -> Samples:
    """While its file is there."""
    imr = record.config.get("imr")
    if not (imr and os.path.exists(imr["samples"])):
        return {}
    return remnant_samples(read_posterior(imr["samples"], imr.get("label"), imr.get("frame")))
