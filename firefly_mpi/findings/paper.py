"""A paper's parts: the works that it may cite, and findings.tex with a macro for each number, table and the methods."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from firefly_mpi._util.display import Span, Table, Text, escaped, listed, warning_lines
from firefly_mpi.errors import Caution

# It begins findings.tex and findings.bib.
HEADING = "% Written by firefly-mpi."


@dataclass(frozen=True)
class Reference:
    """`short` is how a page cites it. The `fields` are BibTeX's, in its own markup."""

    key: str
    short: str
    fields: Mapping[str, str]
    entry: str = "article"


def cite(*references: Reference | None) -> Text:
    """It follows a word with no space between. Any that is None is left out."""
    if not (known := tuple(filter(None, references))):
        return Text()
    keys = ",".join(each.key for each in known)
    return Text(Span(f" ({'; '.join(each.short for each in known)})", rf"~\cite{{{keys}}}", references=known))


def as_bibtex(references: Iterable[Reference]) -> str:
    entries = [HEADING]
    for reference in references:
        fields = [f"  {name} = {{{value}}}," for name, value in reference.fields.items()]
        entries.append("\n".join([f"@{reference.entry}{{{reference.key},", *fields, "}"]))
    return "\n\n".join(entries) + "\n"


def _work(author: str, title: str, year: int, entry: str = "article", suffix: str = "", **more: str) -> Reference:
    """Its key, and how a page cites it, follow from its authors, its year and a `suffix`. `more` are BibTeX's."""
    names = [each.partition(",")[0] for each in author.split(" and ")]
    cited = f"{names[0]} et al." if names[-1] == "others" or len(names) > 3 else listed(names)
    key = unicodedata.normalize("NFD", names[0]).encode("ascii", "ignore").decode()
    # BibTeX takes an accented letter for one letter only in braces.
    author = "".join(letter if letter.isascii() else f"{{{escaped(letter)}}}" for letter in author)
    fields = {"author": author, "title": f"{{{title}}}", "year": str(year), **more}
    if "eprint" in more:
        fields["archivePrefix"] = "arXiv"
    return Reference(f"{key}{year}{suffix}", f"{cited} {year}{suffix}", fields, entry)


def _article(author: str, title: str, place: tuple[str, int, str, int], **more: str) -> Reference:
    journal, volume, pages, year = place
    return _work(author, title, year, journal=journal, volume=str(volume), pages=pages, **more)


FIREFLY = _work(
    "Dong, Yiming and Wang, Ziming and Wang, Hai-Tian and Zhao, Junjie and Shao, Lijing",
    "A practical Bayesian method for gravitational-wave ringdown analysis with multiple modes",
    2025,
    journal="Nature Astronomy",
    doi="10.1038/s41550-025-02766-6",
    eprint="2502.01093",
    note="doi:10.1038/s41550-025-02766-6",
)
TIME_DOMAIN = _work(
    "Isi, Maximiliano and Farr, Will M.",
    "Analyzing black-hole ringdowns",
    2021,
    "misc",
    howpublished="arXiv:2107.05609",
)
WORST_OF_TESTS = _work(
    "Westfall, Peter H. and Young, S. Stanley", "Resampling-Based Multiple Testing", 1993, "book", publisher="Wiley"
)
LALSUITE = Reference(
    "LALSuite",
    "LALSuite, doi:10.7935/GT1W-FZ16",
    {
        "author": "{LIGO Scientific Collaboration} and {Virgo Collaboration} and {KAGRA Collaboration}",
        "title": "{LVK Algorithm Library -- LALSuite}",
        "howpublished": "Free software (GPL)",
        "doi": "10.7935/GT1W-FZ16",
        "year": "2018",
    },
    "misc",
)
SWIGLAL = _article(
    "Wette, Karl",
    "SWIGLAL: Python and Octave interfaces to the LALSuite gravitational-wave data analysis libraries",
    ("SoftwareX", 12, "100634", 2020),
    doi="10.1016/j.softx.2020.100634",
)
WELCH = _article(
    "Welch, Peter D.",
    "The use of fast Fourier transform for the estimation of power spectra: A method based on time averaging over "
    "short, modified periodograms",
    ("IEEE Trans. Audio Electroacoust.", 15, "70--73", 1967),
)
QNM = _article(
    "Stein, Leo C.",
    "qnm: A Python package for calculating Kerr quasinormal modes, separation constants, and spherical-spheroidal "
    "mixing coefficients",
    ("J. Open Source Softw.", 4, "1683", 2019),
    eprint="1908.10377",
)
KERR_NEWMAN = _article(
    "Carullo, Gregorio and others",
    "Constraints on Kerr-Newman black holes from merger-ringdown gravitational-wave observations",
    ("Phys. Rev. D", 105, "062009", 2022),
    eprint="2109.13961",
)
MODE_SIZES = _article(
    "Cheung, Mark Ho-Yeuk and Berti, Emanuele and Baibhav, Vishal and Cotesta, Roberto",
    "Extracting linear and nonlinear quasinormal modes from black hole merger simulations",
    ("Phys. Rev. D", 109, "044069", 2024),
    eprint="2310.04489",
    note="Errata: Phys. Rev. D 110, 049902 (2024) and 112, 049901 (2025)",
)
CONSISTENCY = _article(
    "Ghosh, Abhirup and others",
    "Testing general relativity using golden black-hole binaries",
    ("Phys. Rev. D", 94, "021101", 2016),
    eprint="1602.02453",
)
AREA_LAW = _article(
    "Hawking, S. W.",
    "Gravitational radiation from colliding black holes",
    ("Phys. Rev. Lett.", 26, "1344--1346", 1971),
)
COUNTED_P_VALUES = _article(
    "Phipson, Belinda and Smyth, Gordon K.",
    "Permutation P-values should never be zero: calculating exact P-values when permutations are randomly drawn",
    ("Stat. Appl. Genet. Mol. Biol.", 9, "39", 2010),
    eprint="1603.05766",
)
NESTED_SAMPLING = _article(
    "Skilling, John",
    "Nested sampling for general Bayesian computation",
    ("Bayesian Anal.", 1, "833--859", 2006),
)
POPULATION = _article(
    "Isi, Maximiliano and Chatziioannou, Katerina and Farr, Will M.",
    "Hierarchical test of general relativity with gravitational waves",
    ("Phys. Rev. Lett.", 123, "121101", 2019),
    eprint="1904.08011",
)
PHENOM_THM = _article(
    "Estellés, Héctor and others",
    "Time-domain phenomenological model of gravitational-wave subdominant harmonics for quasicircular nonprecessing "
    "binary black hole coalescences",
    ("Phys. Rev. D", 105, "084039", 2022),
    eprint="2012.11923",
    suffix="a",
)
NR_SUR_7DQ2 = _article(
    "Blackman, Jonathan and others",
    "Numerical relativity waveform surrogate model for generically precessing binary black hole mergers",
    ("Phys. Rev. D", 96, "024058", 2017),
    eprint="1705.07089",
)
PSEOBNR = _article(
    "Ghosh, Abhirup and Brito, Richard and Buonanno, Alessandra",
    "Constraints on quasinormal-mode frequencies with LIGO-Virgo binary-black-hole observations",
    ("Phys. Rev. D", 103, "124041", 2021),
    eprint="2104.01906",
)
_PHENOM_TPHM = _article(
    "Estellés, Héctor and others",
    "New twists in compact binary waveform modeling: A fast time-domain model for precession",
    ("Phys. Rev. D", 105, "084040", 2022),
    eprint="2105.05872",
)
LEARNT_PRIOR = Text(
    "a Gaussian mixture prior on the signal in each detector, learnt from precessing binaries by IMRPhenomTPHM",
    cite(_PHENOM_TPHM),
    ", and integrated over the time of the peak",
)
# The user must cite any other approximant.
APPROXIMANTS = {"IMRPhenomTPHM": _PHENOM_TPHM}


_USE = f"""{HEADING} It needs no package, and cites findings.bib.
% Input in the preamble, it only defines macros. Input in the body, it also prints the methods and every table.
% Add the sources of any strain and IMR posterior that you gave as files: it cannot know them."""
# In characters. A heading is broken into lines as wide as its column's cells, or as this.
_NARROWEST_HEADING = 12
_EM_PER_CHARACTER = 0.45
_DIGITS = ("Zero", "One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine")


@dataclass(frozen=True)
class Macro:
    """A headline number or word.

    Attributes:
        name: any words, of which `Paper.command` makes the macro's name.
        value: empty if there is none to quote. The macro is then not defined, so no paper can quote it unawares.
    """

    name: str
    value: str
    meaning: str


@dataclass(frozen=True)
class NamedTable:
    """Its `name` is any words, which give its macro and its label. The first of its `rows` is the heading."""

    name: str
    title: str
    rows: Table


def with_rows(tables: Iterable[NamedTable]) -> list[NamedTable]:
    """One that would have only its heading is left out."""
    return [each for each in tables if len(each.rows) > 1]


def by_title(tables: Iterable[NamedTable]) -> dict[str, Table]:
    return {each.title: each.rows for each in tables}


@dataclass(frozen=True)
class Paper:
    """All that findings.tex and findings.bib hold.

    Its `prefix` begins each macro and label, so that one paper can hold an event and a combination.
    """

    prefix: str
    tables: Sequence[NamedTable]
    warnings: Sequence[Caution]
    macros: Sequence[Macro]
    methods: Sequence[str]

    @property
    def references(self) -> list[Reference]:
        """Each once, in the order of the methods."""
        return list({each.key: each for span in Text(*self.methods).spans for each in span.references}.values())

    def command(self, name: str) -> str:
        return f"\\{self.prefix}{_in_letters(name)}"

    def latex(self) -> str:
        """The warnings come first, as comments. They are also in LaTeX's log, and printed with the rest."""
        blocks = [textwrap.indent(each, "% ") for each in warning_lines(self.warnings)]
        blocks.append(_USE)
        if self.warnings:
            codes = re.sub(r"[^a-z, -]", "", ", ".join(dict.fromkeys(each.code for each in self.warnings)))
            blocks.append(rf"\PackageWarningNoLine{{firefly-mpi}}{{Read the warnings in findings.tex: {codes}}}")
        blocks.append("\n".join(_macro(self.command(each.name), each) for each in self.macros))
        warnings = [rf"\par\noindent\textbf{{Warning:}} {escaped(each)}\par" for each in self.warnings]
        printed = {
            self.command("warnings"): "\n".join(warnings),
            self.command("methods"): "\n".join(Text(each).latex() for each in self.methods),
        }
        for each in self.tables:
            printed[self.command(f"table {each.name}")] = _table(each, f"tab:{self.prefix}{_in_letters(each.name)}")
        blocks += [f"\\newcommand{{{command}}}{{%\n{body}%\n}}" for command, body in printed.items()]
        # LaTeX relaxes \@nodocument at \begin{document}.
        blocks.append("\n".join([r"\expandafter\ifx\csname @nodocument\endcsname\relax", *printed, r"\fi"]))
        return "\n\n".join(filter(None, blocks)) + "\n"


def _in_letters(name: str) -> str:
    """LaTeX allows nothing else in a command: "delta_f_221" becomes "DeltaFTwoTwoOne"."""
    name = re.sub(r"(?<=\d)-(?=\d)", " minus ", name)
    name = re.sub(r"(?<=\d)x(?=\d)", " times ", name)
    name = re.sub(r"[0-9]", lambda digit: f" {_DIGITS[int(digit[0])]} ", name)
    return "".join(word[0].upper() + word[1:] for word in re.findall(r"[A-Za-z]+", name))


def _macro(command: str, macro: Macro) -> str:
    """It serves in text and in mathematics alike."""
    meaning = escaped(macro.meaning).replace("$", "").replace("\\_", "_")
    value = Text(macro.value)
    if not value:
        return f"% {command} is not defined, as there is none to quote: {meaning}"
    body = value.latex()
    if len(value.pieces) == len(value.spans) == 1:
        body = rf"\ensuremath{{{value.spans[0].source}}}"
    elif not value.replace(".", "").isdigit():
        body = rf"\textnormal{{{body}}}"
    return f"\\newcommand{{{command}}}{{{body}}} % {meaning}"


def _table(table: NamedTable, label: str) -> str:
    rows = [list(map(Text, row)) for row in table.rows]
    caption = f"{Text(table.title).latex()}."
    if any(span.is_interval for row in rows for cell in row for span in cell.spans):
        caption += r" Errors and brackets are 90\% intervals."
    lines = [
        r"\begin{table*}",
        rf"\caption{{{caption}}}",
        rf"\label{{{label}}}",
        r"\smallskip\centering\small\renewcommand{\arraystretch}{1.3}",
        rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}",
        r"\hline",
        _row(map(_heading, zip(*rows, strict=True))),
        r"\hline",
        *(_row(map(Text.latex, row)) for row in rows[1:]),
        r"\hline",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines)


def _row(cells: Iterable[str]) -> str:
    """A bracket or a star at its start would be read as an option of the break before it."""
    line = " & ".join(cells) + r" \\"
    return f"{{}}{line}" if line.lstrip().startswith(("[", "*")) else line


def _heading(column: Sequence[Text]) -> str:
    """LaTeX breaks a long one between words."""
    heading, *cells = column
    width = max([_NARROWEST_HEADING, *map(len, cells)])
    if len(heading) <= width:
        return heading.latex()
    return rf"\parbox[b]{{{width * _EM_PER_CHARACTER:.1f}em}}{{\raggedleft\strut {heading.latex()}\strut}}"
