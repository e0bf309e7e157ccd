"""Read the examples of a Markdown page and run them.

- `python` is executed, in one namespace for the page; with `>>>` it is a doctest.
- `console`: each `$ ` line is run, and must exit with 0 or as a trailing `# exits 2` says. Each line below it must be
  in its output: spacing is ignored, numbers must agree to the digits shown, and `...` stands for anything.
- `toml` must parse, and must load as a config if it has `model` or `extends`.
- A first line such as `# name.toml` saves the block under that name.
- `sh` is not run, but its `jaxrel` commands must parse. `<!-- not run: why -->` above a block skips it.
"""

import contextlib
import doctest
import io
import re
import runpy
import shlex
import sys
import textwrap
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from jaxrel.cli import main
from jaxrel.cli.arguments import build_parser
from jaxrel.config import load_config

FENCE = re.compile(r"(<!-- not run\b[^\n]*-->\s*\n)?^([ \t]*)```(\w*)[^\n]*\n(.*?)^\2```[ \t]*$", re.M | re.S)
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


class Block(NamedTuple):
    language: str
    text: str
    line: int
    skipped: bool


def blocks(markdown):
    return [
        Block(found[3], textwrap.dedent(found[4]), markdown.count("\n", 0, found.start(4)), bool(found[1]))
        for found in FENCE.finditer(markdown)
    ]


def run_page(markdown, name):
    """Run every example in the current folder."""
    namespace = {"__name__": "__main__"}
    for block in blocks(markdown):
        try:
            _run_block(block, name, namespace)
        except BaseException as error:
            error.add_note(f"in the {block.language} block at {name}:{block.line}")
            raise


def _run_block(block, name, namespace):
    saved = re.match(r"# ([\w./-]+\.(?:toml|csv|py|drn))\n", block.text)
    if saved and not block.skipped:
        Path(saved[1]).parent.mkdir(parents=True, exist_ok=True)
        Path(saved[1]).write_text(block.text[saved.end() :], "utf-8")
    if block.language == "python" and block.text.startswith(">>>"):
        if not block.skipped:
            test = doctest.DocTestParser().get_doctest(block.text, namespace, name, name, block.line)
            runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, verbose=False)
            assert not runner.run(test, clear_globs=False).failed
            namespace.update(test.globs)
    elif block.language == "python":
        code = compile("\n" * block.line + block.text, name, "exec")
        if not block.skipped:
            exec(code, namespace)
    elif block.language == "toml" and not block.skipped:
        document = tomllib.loads(block.text)
        if "model" in document or "extends" in document:
            load_config(saved[1] if saved else document)
    elif block.language == "console" and not block.skipped:
        for session in re.split(r"^\$ ", block.text.replace("\\\n", ""), flags=re.M)[1:]:
            _run_command(*session.splitlines())
    elif block.language in ("sh", "console"):
        for line in re.findall(r"^(?:\$ )?jaxrel ([^|>&;\n]*)", block.text.replace("\\\n", ""), re.M):
            if "--help" not in line:
                build_parser().parse_args(shlex.split(_with_quotes_closed(line), comments=True))


def _with_quotes_closed(line):
    """A line is cut at the first shell operator, which may have been inside a quoted condition."""
    return line + "".join(quote for quote in "\"'" if line.partition("#")[0].count(quote) % 2)


def _run_command(command, *expected):
    words = shlex.split(command, comments=True)
    redirected = words[-2:-1] == [">"]
    program, *arguments = words[:-2] if redirected else words
    assert program in ("jaxrel", "python"), f"only jaxrel and python are run; put `{command}` in an sh block"
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(arguments) if program == "jaxrel" else run_script(*arguments)
    if redirected:
        Path(words[-1]).write_text(out.getvalue(), "utf-8")
    output = err.getvalue() + "\n" + ("" if redirected else out.getvalue())
    wanted = re.search(r"# exits (\d+)", command)
    assert status == (int(wanted[1]) if wanted else 0), f"`{command}` exited with {status}:\n{output}"
    for line in expected:
        assert appears(line, output), f"`{command}` did not print\n{line}\nbut\n{output}"


def run_script(path, *arguments):
    """Run a Python file as the shell would, and return its exit status."""
    with mock.patch.object(sys, "argv", [str(path), *map(str, arguments)]):
        try:
            runpy.run_path(str(path), run_name="__main__")
        except SystemExit as stop:
            return stop.code or 0
    return 0


def appears(line, output):
    pieces = re.split(rf"({NUMBER}|\.\.\.)", "\0".join(line.split()))
    shown = [Decimal(piece) for piece in pieces[1::2] if piece != "..."]
    pattern = "".join(
        re.escape(piece).replace("\0", r"\s+") if index % 2 == 0 else ".*?" if piece == "..." else _WHOLE_NUMBER
        for index, piece in enumerate(pieces)
    )
    return any(all(map(_rounds_to, found.groups(), shown)) for found in re.finditer(f"(?={pattern})", output))


_WHOLE_NUMBER = rf"(?<!\d)(?<!\d\.)((?>{NUMBER}))"


def _rounds_to(printed, shown):
    return abs(Decimal(printed) - shown) <= Decimal("0.51").scaleb(shown.as_tuple().exponent)
