"""findings.tex: a macro for each headline number, for the methods, and for each table."""

import re
import textwrap
from collections.abc import Sequence

from firefly_mpi._util.tables import Table, warning_lines
from firefly_mpi.results.paper.parts import Macro, Paper, Sentence, with_citations_joined
from firefly_mpi.results.paper.references import HEADING
from firefly_mpi.results.paper.typesetting import escaped, has_interval, typeset

_USE = f"""{HEADING} It needs no package, and cites findings.bib.
% Input in the preamble, it only defines macros. Input in the body, it also prints the methods and every table.
% Add the sources of your strain and of any IMR posterior: it cannot know them."""
# In characters. A heading is broken into lines as wide as its column's cells, or as this.
_NARROWEST_HEADING = 12


def as_latex(paper: Paper) -> str:
    """The warnings come first, as comments. They are also in LaTeX's log, and printed with the rest."""
    blocks = [textwrap.indent(each, "% ") for each in warning_lines(paper.warnings)]
    blocks.append(_USE)
    if paper.warnings:
        codes = re.sub(r"[^a-z, -]", "", ", ".join(dict.fromkeys(each.code for each in paper.warnings)))
        blocks.append(rf"\PackageWarningNoLine{{firefly-mpi}}{{Read the warnings in findings.tex: {codes}}}")
    blocks.append("\n".join(_macro(paper, each) for each in paper.macros))
    warnings = [rf"\par\noindent\textbf{{Warning:}} {escaped(each)}\par" for each in paper.warnings]
    printed = {
        paper.command("warnings"): "\n".join(warnings),
        paper.command("methods"): "\n".join(_sentence(paper, each) for each in paper.methods),
    }
    printed |= {paper.table_command(title): _table(paper, title, rows) for title, rows in paper.tables.items()}
    blocks += [f"\\newcommand{{{command}}}{{%\n{body}%\n}}" for command, body in printed.items()]
    # LaTeX relaxes \@nodocument at \begin{document}.
    blocks.append("\n".join([r"\expandafter\ifx\csname @nodocument\endcsname\relax", *printed, r"\fi"]))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _macro(paper: Paper, macro: Macro) -> str:
    """It serves in text and in mathematics alike."""
    command = paper.command(macro.name)
    meaning = escaped(macro.meaning).replace("$", "").replace("\\_", "_")
    if not macro.value:
        return f"% {command} is not defined, as there is none to quote: {meaning}"
    value = typeset(macro.value, paper.symbols)
    if formula := re.fullmatch(r"\$([^$]+)\$", value):
        value = rf"\ensuremath{{{formula[1]}}}"
    elif not re.fullmatch(r"[\d.]+", value):
        value = rf"\textnormal{{{value}}}"
    return f"\\newcommand{{{command}}}{{{value}}} % {meaning}"


def _sentence(paper: Paper, sentence: Sentence) -> str:
    said = ""
    for piece in with_citations_joined(sentence):
        if isinstance(piece, str):
            said += typeset(piece, paper.symbols)
        else:
            said += rf"~\cite{{{','.join(each.key for each in piece)}}}"
    return said


def _table(paper: Paper, title: str, rows: Table) -> str:
    headings, *body = rows
    caption = f"{typeset(title.replace('your own', 'our own'), paper.symbols)}."
    if any(has_interval(cell) for row in body for cell in row):
        caption += r" Errors and brackets are 90\% intervals."
    header = [_heading(paper, column) for column in zip(*rows, strict=True)]
    cells = [[typeset(cell, paper.symbols) for cell in row] for row in body]
    lines = [
        r"\begin{table*}",
        rf"\caption{{{caption}}}",
        rf"\label{{{paper.table_label(title)}}}",
        r"\smallskip\centering\small\renewcommand{\arraystretch}{1.3}",
        rf"\begin{{tabular}}{{l{'r' * (len(headings) - 1)}}}",
        r"\hline",
        _row(header),
        r"\hline",
        *map(_row, cells),
        r"\hline",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines)


def _row(cells: Sequence[str]) -> str:
    return _after_a_break(" & ".join(cells)) + r" \\"


def _after_a_break(line: str) -> str:
    """A bracket or a star would be read as an option of the break before it."""
    return f"{{}}{line}" if line.lstrip().startswith(("[", "*")) else line


def _heading(paper: Paper, column: Sequence[str]) -> str:
    """A long one is broken between words, but never within mathematics."""
    heading, *cells = column
    width = max([_NARROWEST_HEADING, *map(len, cells)])
    text = typeset(heading.replace("median [5%, 95%]", "median"), paper.symbols)
    if len(heading) <= width:
        return text
    lines = [""]
    for word in re.findall(r"(?:\$[^$]*\$|\\.|\S)+", text):
        if lines[-1] and _printed_length(f"{lines[-1]} {word}") > width:
            lines.append("")
        lines[-1] = f"{lines[-1]} {word}".strip()
    if len(lines) == 1:
        return text
    stacked = r" \\ ".join(map(_after_a_break, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}r@{{}}}}{stacked}\end{{tabular}}"


def _printed_length(latex: str) -> int:
    """Roughly: a command prints one character."""
    return len(re.sub(r"[${}^_]", "", re.sub(r"\\[A-Za-z]+", "x", latex)))
