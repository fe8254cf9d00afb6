"""Write the frozen files of a release, from that release's own code.

They were written once. Never write them again from later code: a corrected result
goes into corrections.json, with its reason. To repeat what was done:

    git worktree add ../release 79e5dcf
    PYTHONPATH=../release python tests/release/freeze.py
"""

import importlib
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import drmperm as dp

HERE = Path(__file__).parent
SOURCE = Path(dp.__file__).parents[1]
# For each release, the program that it ran and the folder of what that gave.
RELEASES = {
    "5eae5d0": ("program", HERE),
    "5411cb4": ("second_program", HERE / "second"),
    "79e5dcf": ("third_program", HERE / "third"),
}


def release():
    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=SOURCE, text=True)

    commit = git("rev-parse", "HEAD")[:7]
    changed = git("status", "--porcelain", "drmperm", "docs", "README.md")
    if changed or commit not in RELEASES:
        raise SystemExit("drmperm was not imported from a clean release.")
    return RELEASES[commit]


def write_json(path, groups):
    """Put each entry on a line of its own, so that a change shows in a diff."""
    blocks = []
    for group, entries in groups.items():
        lines = [f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()]
        blocks.append(f" {json.dumps(group)}: {{\n" + ",\n".join(lines) + "\n }")
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def write_objects(folder, objects, describe):
    folder.mkdir(parents=True, exist_ok=True)
    for name, item in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))
        if hasattr(item, "save"):
            item.save(folder / f"{name}.zip")
    contents = {name: describe(item) for name, item in objects.items()}
    write_json(folder.with_suffix(".json"), {"content": contents})


def write_examples(folder):
    folder.mkdir(exist_ok=True)
    for page in [SOURCE / "README.md", *sorted((SOURCE / "docs").glob("*.md"))]:
        blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        if blocks:
            name = page.stem.lower().replace("-", "_")
            (folder / f"{name}.py").write_text("\n".join(blocks), "utf-8")


def main():
    name, folder = release()
    sys.path.insert(0, str(HERE.parents[1]))  # drmperm is imported already.
    interface, first, own = (
        importlib.import_module(f"tests.release.{module}")
        for module in ("interface", "program", name)
    )
    write_objects(folder / "saved", own.results(), own.content)
    write_objects(folder / "inputs", own.inputs(), own.use)
    write_json(folder / "interface.json", interface.interface())
    numbers = {part: first.numbers(run) for part, run in own.PARTS.items()}
    write_json(folder / "numbers.json", numbers)
    write_examples(folder / "examples")


if __name__ == "__main__":
    main()
