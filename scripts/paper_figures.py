"""The counterparts of the figures and the timing table of arXiv:2502.01093, from reproduce_paper.py's studies."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.lines import Line2D

import firefly_mpi
from firefly_mpi._util import files
from firefly_mpi._util.tables import aligned, with_error
from firefly_mpi.plot.agreement import pp_panel, wasserstein_panel
from firefly_mpi.plot.corners import corner_plot
from firefly_mpi.plot.scans import remnant_contour
from firefly_mpi.plot.style import COLOURS, SETTINGS, TRUTH, Drawing, label, panels
from firefly_mpi.reports.pages import save_drawing
from firefly_mpi.results.comparison import PP_LEVELS

PAPERS_RATIOS = {"overtones_1": 3.2, "overtones_2": 21.6, "overtones_3": 103.4, "higher_modes": 65.7}
METHODS = {"full": "full-parameter", "firefly": "FIREFLY"}


def results(study) -> list:
    return [firefly_mpi.load_result(study.path.parent / "members" / row["member"]) for row in study.rows]


def first(study, auxiliary: bool = False) -> dict:
    result = results(study)[0]
    return {name: (result.auxiliary if auxiliary else result.posterior)[name] for name in result.parameters}


def truth_of(injection) -> dict:
    if injection is None or injection.sxs:
        return {}
    truth = {"final_mass": injection.final_mass, "final_spin": injection.final_spin}
    for mode, each in injection.modes.items():
        truth |= {f"amp_{mode}": each.amplitude, f"phi_{mode}": each.phase}
    return truth


def corners(studies: dict, truths: dict) -> Iterator[Drawing]:
    for name in [name for name in truths if name in ("overtones_3", "gw150914") or name.startswith("zero_noise")]:
        samples = [first(studies[name, method]) for method in METHODS]
        yield replace(corner_plot(samples, list(METHODS.values()), truth_of(truths[name])), name=f"posterior_{name}")
    if "overtones_3" in truths:
        full, firefly, direct, auxiliary = (studies["overtones_3", m] for m in (*METHODS, "direct", "full_auxiliary"))
        labels = ["full-parameter", "direct importance sampling"]
        yield replace(corner_plot([first(full), first(direct)], labels, {}), name="direct_importance_sampling")
        samples = [first(firefly), first(auxiliary), first(firefly, auxiliary=True)]
        labels = ["target prior", "auxiliary prior, full-parameter", "auxiliary prior, FIREFLY"]
        yield replace(corner_plot(samples, labels, {}), name="auxiliary_prior")


def agreement(studies: dict, part: str) -> Iterator[Drawing]:
    (pp, (pp_row,)), (distances, (distance_row,)) = panels(1, 3, 4.0, 4.3), panels(1, 3, 5.0, 5.5)
    evidences, evidence_column = panels(3, 1, 6.0, 2.2, sharex=True)
    for index, name in enumerate(f"{part}_{count}" for count in (1, 2, 3)):
        runs = {method: results(studies[name, method]) for method in METHODS}
        count, comparison = len(runs["full"]), firefly_mpi.compare(*runs["full"], *runs["firefly"])
        pp_panel(pp_row[index], PP_LEVELS, comparison.pp_curves(count), list(map(label, comparison.distances)))
        pp_row[index].set(xlabel="full-parameter", ylabel="FIREFLY", title=f"N = {index + 1}")
        pp_row[index].legend(ncols=2, columnspacing=0.8, handlelength=1.2)
        wasserstein_panel(distance_row[index], comparison.mean_distance)
        ticks, names = range(1, 2 * count + 1), [f"{letter}{n + 1}" for letter in "TF" for n in range(count)]
        distance_row[index].set(xticks=ticks, yticks=ticks, xticklabels=names, yticklabels=names)
        distance_row[index].set_title(f"N = {index + 1} (T: full-parameter, F: FIREFLY)")
        panel = evidence_column[index, 0]
        for shift, (method, title), colour in zip((-0.1, 0.1), METHODS.items(), COLOURS, strict=False):
            values, errors = (
                np.array([r.evidence[k] for r in runs[method]]) for k in ("ln_evidence", "ln_evidence_error")
            )
            panel.errorbar(
                np.arange(1, count + 1) + shift, values, errors, fmt="o", color=colour, capsize=3, label=title
            )
            panel.axhspan((values - errors).min(), (values + errors).max(), color=colour, alpha=0.1, linewidth=0)
        panel.set(ylabel=rf"$\ln\mathcal{{Z}}$, N = {index + 1}", xticks=range(1, count + 1))
        panel.ticklabel_format(axis="y", useOffset=False)
    panel.set_xlabel("trial")
    evidences.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    for title, figure in (("pp", pp), ("wasserstein", distances), ("evidences", evidences)):
        yield Drawing(f"{title}_{part}", "", figure)


def higher_modes(studies: dict, truths: dict) -> Drawing:
    figure, ((panel,),) = panels(1, 1, 5.4, 4.6)
    names, handles, extents = [name for name in truths if name.startswith("higher_modes")], [], []
    for name, colour in zip(names, COLOURS, strict=False):
        for method, style in (("full", {"colour": "0.7", "linewidths": 2.6}), ("firefly", {"colour": colour})):
            samples = first(studies[name, method])
            remnant_contour(panel, samples["final_mass"], samples["final_spin"], **style)
            extents.append(np.quantile([samples["final_mass"], samples["final_spin"]], [0.004, 0.9995], axis=1))
        handles.append(Line2D([], [], color=colour, label=f"FIREFLY from {name[-2:]} M"))
    panel.plot(truths[names[0]].final_mass, 0.66, "+", color=TRUTH, markersize=12)  # The paper gives this spin.
    low, high = np.vstack(extents).min(axis=0), np.vstack(extents).max(axis=0)
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=label("final_mass"), ylabel=label("final_spin"))
    panel.legend(
        handles=[*handles, Line2D([], [], color="0.7", linewidth=2.6, label="full-parameter")], loc="lower right"
    )
    return Drawing("higher_modes", "", figure)


def gaussian_integrals(studies: dict) -> Drawing:
    figure, column = panels(3, 1, 6.0, 2.2, sharex=True)
    for count, (panel,) in enumerate(column, 1):
        evidences = [result.evidence for result in results(studies[f"zero_noise_{count}", "integral"])]
        values, errors = ([each[key] for each in evidences] for key in ("ln_evidence", "ln_evidence_error"))
        panel.errorbar(range(1, len(values) + 1), values, errors, fmt="o", color=COLOURS[0], label="nested sampling")
        panel.axhline(np.mean(values), color=TRUTH, linewidth=1, linestyle="--", label="mean")
        panel.axhline(evidences[0]["ln_evidence_closed_form"], color=COLOURS[1], label="closed form")
        panel.set_ylabel(rf"$\ln\mathcal{{L}}^m$, N = {count}")
    panel.set_xlabel("trial")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return Drawing("gaussian_integrals", "", figure)


def table(studies: dict, names: list[str]) -> str:
    """Means over the trials. Times are seconds on the ranks that one trial had."""
    rows = [
        [
            "",
            "sampling",
            "weights",
            "resampling",
            "FIREFLY",
            "full",
            "ratio",
            "paper's",
            "distance",
            "ln Z",
            "full - FIREFLY",
        ]
    ]
    for name in names:
        full, firefly = (results(studies[name, method]) for method in METHODS)
        stages = np.mean([[r.timings[stage] for stage in rows[0][1:4]] for r in firefly], axis=0)
        slow = np.mean([sum(result.timings.values()) for result in full])
        distance = firefly_mpi.compare(*full, *firefly).mean_distance[len(full) :, : len(full)].mean()
        theirs, ours = (studies[name, method].statistics for method in METHODS)
        errors = np.array([theirs["stated_error"], ours["stated_error"]]) / np.sqrt(len(full))
        papers = next((f"{ratio}" for start, ratio in PAPERS_RATIOS.items() if name.startswith(start)), "")
        times = [f"{value:.1f}" for value in (*stages, stages.sum(), slow, slow / stages.sum())]
        difference = with_error(theirs["mean_ln_evidence"] - ours["mean_ln_evidence"], np.hypot(*errors))
        rows.append(
            [name, *times, papers, f"{distance:.3f}", with_error(ours["mean_ln_evidence"], errors[1]), difference]
        )
    return aligned(rows)


def draw_all(studies: dict, truths: dict, folder: Path) -> str:
    def drawings() -> Iterator[Drawing]:
        yield from corners(studies, truths)
        for part in [part for part in ("overtones", "zero_noise") if f"{part}_1" in truths]:
            yield from agreement(studies, part)
        if "higher_modes_20" in truths:
            yield higher_modes(studies, truths)
        if "zero_noise_1" in truths:
            yield gaussian_integrals(studies)

    with matplotlib.rc_context(SETTINGS):
        for drawing in drawings():
            save_drawing(drawing, folder)
    text = table(studies, list(truths))
    files.write_text(folder / "timings.txt", text + "\n")
    return f"{text}\n\nwrote the figures and this table to {folder}"
