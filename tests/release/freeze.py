"""Freeze what a release stores, with that release's own code.

Run it once for a new release, and never again for that one:

    git worktree add ../release COMMIT
    PYTHONPATH=../release python tests/release/freeze.py FOLDER

It writes files and pickles of every kind into the folder, with their numbers, and puts
the release's interface and examples in place of those of the release before.
"""

import importlib
import json
import pickle
import re
import shutil
import sys
import warnings
from pathlib import Path

import drmperm as dp

HERE = Path(__file__).parent
SOURCE = Path(dp.__file__).parents[1]


def write_json(path, entries):
    """Put each entry on a line of its own, so that a change shows in a diff."""
    lines = [f" {json.dumps(key)}: {json.dumps(item)}" for key, item in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_objects(folder, objects):
    folder.mkdir(parents=True)  # It refuses to write a release again.
    for name, item in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))
        if hasattr(item, "save"):
            item.save(folder / f"{name}.zip")


def write_contents(folder):
    reader = importlib.import_module("tests.release.contents")
    write_json(
        folder / "contents.json",
        {
            f"{path.parent.name}/{path.stem}": reader.contents(reader.opened(path))
            for path in sorted(folder.glob("*/*.pickle"))
        },
    )


def write_examples(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for page in [SOURCE / "README.md", *sorted((SOURCE / "docs").glob("*.md"))]:
        blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        if blocks:
            name = page.stem.lower().replace("-", "_")
            (folder / f"{name}.py").write_text("\n".join(blocks), "utf-8")


def main():
    warnings.simplefilter("ignore")
    sys.path.insert(0, str(HERE.parents[1]))  # drmperm is imported already.
    interface, kinds = (
        importlib.import_module(f"tests.release.{module}")
        for module in ("interface", "kinds")
    )
    folder = HERE / sys.argv[1]
    write_objects(folder / "saved", kinds.results())
    write_objects(folder / "inputs", kinds.inputs())
    write_contents(folder)
    write_json(HERE / "interface.json", interface.interface())
    write_examples(HERE / "examples")


if __name__ == "__main__":
    main()
