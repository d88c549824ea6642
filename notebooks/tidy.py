"""Tidy the stored outputs: no time stamps, and of stderr only svjax's warnings, once, pathless."""

import re
from pathlib import Path

import nbformat

OWN_WARNING = re.compile(r"\b(?:Convergence|Data|Model)Warning: .*\n")


def tidy(path: Path) -> None:
    notebook, seen = nbformat.read(path, as_version=4), set[str]()
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        for output in cell.get("outputs", [])[:]:
            if output.get("name") == "stderr":
                found = dict.fromkeys(OWN_WARNING.findall(output.text))
                output.text = "".join(each for each in found if each not in seen)
                seen |= set(found)
                if not output.text:
                    cell.outputs.remove(output)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for each in Path(__file__).parent.glob("*.ipynb"):
        tidy(each)
