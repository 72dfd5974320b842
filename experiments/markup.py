"""Tables of text as Markdown, LaTeX and CSV, in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Text(NamedTuple):
    text: str
    bold: bool = False


def markdown_table(header: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    """Of cells that are Markdown already."""
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *body))


def markdown(header: Sequence[str], body: Iterable[Sequence[Text]]) -> str:
    lines = ([_bold(markdown_escape(t), "**{}**", b) for t, b in line] for line in body)
    return markdown_table(list(map(markdown_escape, header)), lines)


def latex_tabular(header: Sequence[str], body: Iterable[Sequence[Text]], left: int) -> str:
    """The first ``left`` columns are set to the left, and the others to the right."""
    lines = ([_bold(latex_escape(t), r"\textbf{{{}}}", b) for t, b in line] for line in body)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{'l' * left}{'r' * (len(header) - left)}}}\hline",
            " & ".join(map(latex_escape, header)) + r" \\ \hline",
            *(" & ".join(line) + r" \\" for line in lines),
            r"\hline\end{tabular}",
        ]
    )


def latex_table(caption: str, tabulars: Iterable[str]) -> str:
    return "\n".join(
        [
            r"\begin{table}\centering\footnotesize",
            rf"\caption{{{latex_escape(caption)}}}",
            "\n\\par\\medskip\n".join(tabulars),
            "\\end{table}\n",
        ]
    )


def as_csv(lines: Iterable[Iterable[object]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_csv_value, line) for line in lines)
    return buffer.getvalue()


def markdown_escape(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", " ".join(text.split()))


def latex_escape(text: str) -> str:
    named = {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        "[": "{[}",  # at the start of a line it would be an argument of the last one's \\
    }
    return re.sub(
        r"[\\~^<>|±\[&%$#_{}]",
        lambda found: named.get(found[0], f"\\{found[0]}"),
        " ".join(text.split()),
    )


def _bold(text: str, form: str, bold: bool) -> str:
    return form.format(text) if bold else text


def _csv_value(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return round(value, 4) if isinstance(value, float) else value
