"""The command that does what the page's run does, quoted for the user's shell."""

import os
import re
import shlex
from pathlib import Path
from typing import Any

from .._base.settings import flag_name

SHELL = "PowerShell" if os.name == "nt" else "a terminal"


def command_line(
    input: str, output: Path, marks: Path, finds: bool, keywords: dict[str, Any]
) -> list[str]:
    words = ["qtc", "clean" if finds else "restore", _as_operand(input)]
    words += ["-o", _as_operand(output), "--marks", _as_operand(marks)]
    words += [] if finds else ["--method", "qt-nonlocal"]
    flags = keywords | {"no_sound": not keywords.get("sound", True), "sound": None}
    for keyword, value in flags.items():
        flag = flag_name(keyword)
        if value is True:
            words.append(flag)
        elif value is not None and value is not False and (keyword, value) != ("device", "auto"):
            words.append(f"{flag}={'x'.join(map(str, value)) if keyword == 'size' else value}")
    return words


def quoted(words: list[str], shell: str = SHELL) -> str:
    return " ".join(map(_for_powershell, words)) if shell == "PowerShell" else shlex.join(words)


def _for_powershell(word: str) -> str:
    """Inside single quotes only a quote is special, and PowerShell counts the curly ones too."""
    if re.fullmatch(r"--?[a-z][a-z-]*|[A-Za-z_][\w.\\/:-]*", word, re.ASCII):
        return word
    return "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"


def _as_operand(path: str | Path) -> str:
    """So that a name which starts with a dash is not taken for a flag."""
    return f".{os.sep}{path}" if str(path).startswith("-") else str(path)
