"""The tables of an event's whole analysis."""

from firefly_mpi._util.tables import Table
from firefly_mpi.findings.records import Agreement, EventFindings, Headline, Remnant, Variation
from firefly_mpi.findings.wording import mocks, phrases
from firefly_mpi.results.background import QuotedFalseAlarm
from firefly_mpi.results.findings import number
from firefly_mpi.results.modes import modes_table


def event_tables(event: EventFindings) -> dict[str, Table]:
    """One that would have only its heading is left out."""
    start = phrases.start(event.place)
    tables = {
        f"Modes from {start}": _modes(event),
        **_quoted_fit(event),
        "The leading sets of modes. Unlike the headline's, each remnant is of that set alone": _sets(event.headline),
        "Each mode under your own priors": _own_priors(event),
        f"ln B against 220 by start, under your own priors, ranked at {start}": _ranking(event),
        "Kerr tests": _kerr_tests(event.headline),
        **mocks.tables(event.headline),
        "Backgrounds": _backgrounds(event),
        "Under other settings": _variations(event.robustness),
        "At samples of the IMR posterior's time and sky": _variations(event.pooled.samples if event.pooled else []),
        "Against the IMR posterior": _against_imr(event),
    }
    return {title: rows for title, rows in tables.items() if len(rows) > 1}


def _remnant_cells(remnant: Remnant) -> list[str]:
    return [phrases.interval(remnant.get(name)) for name in ("final_mass", "final_spin")]


def _modes(event: EventFindings) -> Table:
    headline = event.headline
    if not headline.is_confirmed:
        return []
    rows = [["mode", "verdict", "probability", f"amplitude, in the fit of {event.best_fit}"]]
    for label, verdict in headline.modes.items():
        chance = phrases.probability(headline.measured.census.probability(label))
        rows.append([label, verdict.value, chance, phrases.interval(event.amplitudes.get(label))])
    return rows


def _quoted_fit(event: EventFindings) -> dict[str, Table]:
    """Its remnant is not the headline's, and its frequencies are no measurements apart from that remnant."""
    fit = event.quoted_fit
    if fit is None:
        return {}
    title = f"The fit of {event.best_fit} from {phrases.start(event.place)}"
    if fit.remnant:
        title += f". Its f and τ follow from its own remnant, with {phrases.mass_and_spin(fit.remnant)}"
    return {title: modes_table(fit)}


def _sets(headline: Headline) -> Table:
    rows = [["modes", "probability", "mass [M☉]", "spin"]]
    for each in headline.leading_sets:
        rows.append(["+".join(each.modes), phrases.probability(each.probability), *_remnant_cells(each.remnant)])
    return rows


def _own_priors(event: EventFindings) -> Table:
    rows = [["mode", "in the fit of", "against", "ln B", "zero excluded [σ]", "SNR added", "90% limit"]]
    for label, mode in event.modes.items():
        own = mode.evidence
        measures = [number(own.ln_bayes_factor), number(own.significance, ".1f"), number(own.added_snr, ".1f")]
        rows.append([label, own.fit, own.against, *measures, phrases.limit_cell(mode)])
    return rows


def _ranking(event: EventFindings) -> Table:
    heading = ["modes", *(f"{start:.4g} {event.start_unit}" for start in event.starts)]
    return [heading, *([each.modes, *(number(value, ".1f") for value in each.by_start)] for each in event.ranking)]


def _kerr_tests(headline: Headline) -> Table:
    """A test is of its parameters together, so its verdict stands once."""
    rows = [["test, and its parameters", "median [5%, 95%]", "verdict", "ln B for Kerr", "Kerr's credible level"]]
    for label, finding in headline.kerr_tests.items():
        test = finding.test
        # In a posterior that is as flat as its prior, the level is only scatter.
        level = None if finding.verdict is Agreement.UNTESTED else test.credible_level
        rows.append([label, "", finding.verdict.value, number(test.ln_bayes_factor), number(level, ".1%")])
        rows += [[name, phrases.deviation_cell(finding, name), "", "", ""] for name in test.parameters]
    return rows


def _backgrounds(event: EventFindings) -> Table:
    rows = [["mode", "noise", "statistic", "draws", "p-value", "its 90% interval", "σ"]]
    for label, by_noise in event.backgrounds.items():
        for noise, each in by_noise.items():
            counts = [number(each["ln_bayes_factor"]), str(each["count"])]
            quoted = QuotedFalseAlarm.of(each)
            rows.append([label, noise, *counts, quoted.p_value, quoted.interval, quoted.significance])
    return rows


def _variations(variations: list[Variation]) -> Table:
    labels = list(dict.fromkeys(label for each in variations for label in each.ln_bayes_factors))
    rows = [["variation", "mass [M☉]", "spin", *(f"ln B for {label}" for label in labels), "warnings"]]
    for each in variations:
        ln_bayes_factors = [number(each.ln_bayes_factors.get(label)) for label in labels]
        warnings = "failed" if each.failed else ", ".join(each.warning_codes)
        rows.append([each.description, *_remnant_cells(each.remnant), *ln_bayes_factors, warnings])
    return rows


def _against_imr(event: EventFindings) -> Table:
    rows = [["quantity", "value"]]
    if consistency := event.headline.measured.consistency:
        rows.append(["verdict", event.headline.consistency.value])
        rows.append(["credible level of zero difference", f"{consistency.credible_level:.1%}"])
        rows.append(["credible level of its median remnant", f"{consistency.level_of_median:.0%}"])
        rows.append(["level that holds 90% of its samples", f"{consistency.level_of_90_percent:.0%}"])
    if law := event.area_law:
        rows.append(["horizon area before [M☉²]", phrases.interval(law.before)])
        rows.append(["horizon area after [M☉²]", phrases.interval(law.after)])
        rows.append([f"increase [σ], {'a test' if law.is_test else 'a consistency check'}", f"{law.significance:.1f}"])
    return rows
