"""Write the frozen files of this folder from the first release.

They were written once. Never write them again from later code: a corrected result
goes into corrections.json, with its reason. To repeat what was done:

    git worktree add ../release 5eae5d0
    PYTHONPATH=../release python tests/release/freeze.py
"""

import json
import pickle
import re
import subprocess
from pathlib import Path

import interface
import program

import drmperm as dp

RELEASE = "5eae5d0"
HERE = Path(__file__).parent
SOURCE = Path(dp.__file__).parents[1]


def check_release():
    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=SOURCE, text=True)

    changed = git("status", "--porcelain", "drmperm", "docs", "README.md")
    if changed or not git("rev-parse", "HEAD").startswith(RELEASE):
        raise SystemExit(f"drmperm was not imported from a clean commit {RELEASE}.")


def write_json(name, groups):
    """Put each entry on a line of its own, so that a change shows in a diff."""
    blocks = []
    for group, entries in groups.items():
        lines = [f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()]
        blocks.append(f" {json.dumps(group)}: {{\n" + ",\n".join(lines) + "\n }")
    (HERE / name).write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def write_saved():
    (HERE / "saved").mkdir(exist_ok=True)
    results = program.results()
    for name, result in results.items():
        (HERE / "saved" / f"{name}.pickle").write_bytes(pickle.dumps(result))
        if hasattr(result, "save"):
            result.save(HERE / "saved" / f"{name}.zip")
    contents = {name: program.content(result) for name, result in results.items()}
    write_json("saved.json", {"content": contents})


def write_examples():
    (HERE / "examples").mkdir(exist_ok=True)
    for page in [SOURCE / "README.md", *sorted((SOURCE / "docs").glob("*.md"))]:
        blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        if blocks:
            name = page.stem.lower().replace("-", "_")
            (HERE / "examples" / f"{name}.py").write_text("\n".join(blocks), "utf-8")


if __name__ == "__main__":
    check_release()
    write_json("interface.json", interface.interface())
    write_json("numbers.json", {part: program.numbers(part) for part in program.PARTS})
    write_saved()
    write_examples()
