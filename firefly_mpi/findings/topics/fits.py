"""What is said of one fit, and of a scan."""

from collections.abc import Iterator

from firefly_mpi._util.display import Table, listed, number
from firefly_mpi.findings import phrases
from firefly_mpi.findings.deciding import FOUND_SIGMAS, INCONSISTENT_LEVEL, is_outside
from firefly_mpi.findings.records import Agreement, FitFindings, ModeFinding, Place, QuotedFit, ScanFindings, Verdict


def fit_opening(found: FitFindings, fit: QuotedFit) -> Iterator[str]:
    """The modes and the Kerr test are only summed up."""
    yield from _signal_and_remnant(found)
    if found.trust.verdict is not Verdict.FOUND:
        return
    said = []
    for label, mode in found.modes.items():
        own = fit.modes.get(label)
        said.append(f"{label} {phrases.MODE_IS[mode.verdict]}")
        # That is what a fit with no remnant measures.
        if not found.remnant and mode.verdict is Verdict.FOUND and own and own.frequency and own.damping_time:
            said[-1] += f", with {phrases.oscillation(own.frequency, own.damping_time)} at 90%"
    if said:
        yield f"Under your priors, {'; '.join(said)}."
    if found.kerr:
        yield f"With {listed(list(found.kerr.test.parameters))} free, the fit {phrases.KERR_IS[found.kerr.verdict]}."


def _signal_and_remnant(found: FitFindings) -> Iterator[str]:
    measure = f"ln B = {found.signal.ln_bayes_factor:.1f} against noise alone, at an SNR of {found.signal.snr:.1f}"
    if found.trust.verdict is Verdict.ABSENT:
        yield f"No ringdown stands out from the noise: {measure}."
    elif found.trust.verdict is Verdict.UNCONFIRMED:
        yield (
            f"The segment holds more than noise: {measure}. But that is unconfirmed as a ringdown, since "
            f"{phrases.why_unconfirmed(found.trust)}. So no mode is found, and no remnant is given."
        )
    else:
        yield f"The segment holds a ringdown: {measure}."
    if found.remnant and found.is_post_merger:
        yield (
            f"{phrases.remnant(found.remnant)} That takes the signal for a merger of two black holes whose spins lie "
            f"along the orbit's axis, with nothing but {listed(list(found.modes))}. Here a mode stands for its "
            "whole harmonic."
        )
    elif found.remnant:
        assuming = f"That takes the signal to hold no mode but {listed(list(found.modes))}."
        if found.checks.is_recorded:
            assuming += " A merger holds more, which biases this remnant; that of `spectroscopy` allows for them."
        yield f"{phrases.remnant(found.remnant)} {assuming}"


def fit_sentences(found: FitFindings) -> Iterator[str]:
    yield from _signal_and_remnant(found)
    yield from (_mode_sentence(label, mode) for label, mode in found.modes.items())
    tested = found.kerr.test.parameters if found.kerr else {}
    if found.kerr and found.trust.verdict is Verdict.FOUND:
        yield phrases.kerr(found.kerr)
        if found.kerr.verdict is Agreement.UNCALIBRATED:
            yield "For a p-value from mock mergers, run `firefly-mpi spectroscopy`."
    elif found.kerr:
        yield "With no confirmed ringdown, the data do not test Kerr."
    if unmeasured := [name for name in found.returned_prior if name not in tested]:
        yield f"These only returned their prior: {', '.join(unmeasured)}."


def _mode_sentence(label: str, mode: ModeFinding) -> str:
    if mode.verdict is Verdict.REPLACEABLE:
        return (
            f"Without {label}, {mode.evidence.against} could take its place, for another remnant: ln B for keeping "
            f"{label} is only {mode.evidence.ln_bayes_factor:.2f}."
        )
    opening = f"Mode {label} {phrases.MODE_IS[mode.verdict]}: {phrases.evidence(mode.evidence)}"
    if mode.hides_disagreement:
        return f"{opening} But it may only make up for a disagreement between the detectors."
    return " ".join([opening, *phrases.bounds_and_limit(mode)])


def fit_tables(found: FitFindings) -> dict[str, Table]:
    rows = [["mode", "verdict", "ln B", "against", "zero excluded [σ]", "SNR added", "amplitude", "90% limit"]]
    for label, mode in found.modes.items():
        evidence = mode.evidence
        measures = [number(evidence.ln_bayes_factor), evidence.against, number(evidence.significance, ".1f")]
        sizes = [number(evidence.added_snr, ".1f"), evidence.amplitude.text(), phrases.limit_cell(mode)]
        rows.append([label, mode.verdict.value, *measures, *sizes])
    return {"Modes": rows}


def quoted_tables(found: FitFindings, fit: QuotedFit) -> dict[str, Table]:
    """With no confirmed ringdown there are no modes to quote."""
    if found.trust.verdict is not Verdict.FOUND:
        return {}
    title = "Each mode at the start: median [5%, 95%]"
    if fit.counts_from_the_peak:
        title = "Each mode: median [5%, 95%]. The amplitude and phase of all but damped sinusoids are at the peak"
    if unfound := [label for label, mode in found.modes.items() if mode.verdict is not Verdict.FOUND]:
        title += f". This fit does not establish {listed(unfound, 'or')}"
    return {title: phrases.modes_table(fit)}


def scan_sentences(scan: ScanFindings) -> list[str]:
    return list(_scan_sentences(scan)) or ["This scan keeps no samples, so only its evidences are known."]


def _scan_sentences(scan: ScanFindings) -> Iterator[str]:
    for label, mode in scan.modes.items():
        if not mode.last_found:
            yield (
                f"Mode {label} is found at none of the starts. Its greatest ln B against {mode.against} is "
                f"{mode.ln_bayes_factor:.2f}, at {phrases.start(mode.best)}."
            )
            continue
        opening = (
            f"Mode {label} is found at {mode.starts_found} of {mode.starts_tried} starts, against {mode.against}. "
            f"The last is {phrases.start(mode.last_found)}."
        )
        yield " ".join([opening, *phrases.decay(mode)])
    unconfirmed = [each for each in scan.starts if each.trust.verdict is Verdict.UNCONFIRMED]
    for reason in dict.fromkeys(phrases.why_unconfirmed(each.trust) for each in unconfirmed):
        places = [phrases.start(each.place) for each in unconfirmed if phrases.why_unconfirmed(each.trust) == reason]
        yield f"From these starts every mode is unconfirmed, since {reason}: {', '.join(places)}."
    yield from _kerr_by_start(scan)
    if scan.modes:
        yield (
            f'"Found" means at least {FOUND_SIGMAS:g}σ and ln B > 0. The starts share their data, so they are not '
            "independent tests, and ln B depends on the amplitude's bound."
        )


def _kerr_by_start(scan: ScanFindings) -> Iterator[str]:
    tested = [each for each in scan.starts if each.kerr and each.kerr.verdict is not Agreement.UNTESTED]
    levels = {each.place: each.kerr.test.credible_level or 0 for each in tested if each.kerr}
    region = f"the {INCONSISTENT_LEVEL:.0%} credible region"
    if outside := [phrases.start(place) for place, level in levels.items() if is_outside(level)]:
        yield f"Kerr lies outside {region} from these starts: {', '.join(outside)}. {phrases.UNCALIBRATED}"
    elif tested:
        yield f"Kerr lies within {region} from every start that tests it. {phrases.UNCALIBRATED}"


def _place_cells(place: Place) -> list[str]:
    return [number(place.start_mass, ".4g"), number(place.start_ms, ".4g")]


def scan_tables(scan: ScanFindings) -> dict[str, Table]:
    tables = {}
    for label, overall in scan.modes.items():
        rows = [["start [M]", "[ms]", "verdict", "ln B", "zero excluded [σ]", "amplitude", "predicted by decay"]]
        for start in (each for each in scan.starts if label in each.modes):
            mode = start.modes[label]
            measures = [number(mode.evidence.ln_bayes_factor), number(mode.evidence.significance, ".1f")]
            amplitudes = [mode.decay.measured.text(), mode.decay.predicted.text()] if mode.decay else ["", ""]
            rows.append([*_place_cells(start.place), mode.verdict.value, *measures, *amplitudes])
        tables[f"Mode {label}, against {overall.against}"] = rows
    if tests := [(start.place, start.kerr) for start in scan.starts if start.kerr]:
        names = list(tests[0][1].test.parameters)
        rows = [["start [M]", "[ms]", "verdict", "ln B for Kerr", "its credible level", *names]]
        for place, kerr in tests:
            measures = [number(kerr.test.ln_bayes_factor), number(kerr.test.credible_level, ".1%")]
            own = kerr.test.parameters
            cells = [own[name].text_of_deviation() if name in own else "" for name in names]
            rows.append([*_place_cells(place), kerr.verdict.value, *measures, *cells])
        tables["Kerr"] = rows
    return tables
