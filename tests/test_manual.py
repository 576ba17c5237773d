"""The manual: its examples and notebooks run, its links lead somewhere, and its API is whole."""

import contextlib
import io
import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import jaxuise as ju

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


def text(path):
    if path.suffix != ".ipynb":
        return path.read_text(encoding="utf-8")
    cells = nbformat.read(path, 4).cells
    return "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


def links(path):
    """The file and the heading of each link within the project."""
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", text(path)))
    for target in re.findall(r"\]\(([^)\s]+)\)", prose):
        if not re.match(r"[a-z]+:", target):
            file, _, anchor = target.partition("#")
            yield (path.parent / file).resolve() if file else path.resolve(), anchor


def anchors(path):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text(path)), re.M)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def assert_same_words_and_close_numbers(printed, shown):
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    printed, shown = (list(map(float, NUMBER.findall(side))) for side in (printed, shown))
    assert printed == pytest.approx(shown, rel=0.02)


@each([page for page in PAGES if "```python" in text(page)])
def test_the_examples_run_and_print_what_the_page_shows(path, tmp_path, monkeypatch):
    """A text block straight after an example that prints is that example's output."""
    monkeypatch.chdir(tmp_path)
    page, namespace = text(path), {"__name__": "__main__"}
    for block in FENCE.finditer(page):
        if block[1] != "python":
            continue
        code = "\n" * page.count("\n", 0, block.start(2)) + block[2]  # the page's line numbers
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, path, "exec"), namespace)
        shown = FENCE.match(page, block.end() + len("\n\n"))
        if printed.getvalue() and shown and shown[1] == "text":
            assert_same_words_and_close_numbers(printed.getvalue(), shown[2])
    plt.close("all")


@each(NOTEBOOKS)
@pytest.mark.slow
def test_the_notebook_runs_without_a_warning(path, tmp_path):
    notebook = nbformat.read(path, 4)
    environment = os.environ | {
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",  # as in conftest.py
        "IPYTHONDIR": str(tmp_path),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    client = NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}})
    client.execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [output.text for output in outputs if "Warning: " in output.get("text", "")]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@each(NOTEBOOKS)
def test_the_notebook_is_stored_small_and_with_its_outputs(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", ()) for cell in cells for output in cell.outputs)
    assert path.stat().st_size < 2**20


@each(PAGES + NOTEBOOKS)
def test_links_resolve(path):
    for file, anchor in links(path):
        assert file.exists(), f"{path.name} links to {file}"
        assert not anchor or anchor in anchors(file), f"{file.name} has no heading {anchor}"


def test_the_readme_lists_every_page_and_notebook():
    listed = {file for file, _ in links(PAGES[0])}
    assert [path.name for path in PAGES[1:] + NOTEBOOKS if path.resolve() not in listed] == []


def test_the_api_page_names_every_public_name():
    names = [*ju.__all__, *(f"online.{name}" for name in ju.online.__all__)]
    names += ["examples.fault", "examples.vehicles"]
    page = text(ROOT / "docs" / "api.md")
    assert [name for name in names if not re.search(rf"`{re.escape(name)}\b", page)] == []
