"""Which entries of a folder belong to the table that it holds. Imports no Arrow."""

import os
from pathlib import Path

from jaxcontract.system.files import real_path


def is_passed_over(name: str) -> bool:
    """Whether readers of Parquet folders leave out an entry of this name, such as `_SUCCESS`."""
    return name.startswith(("_", ".")) and "=" not in name


def is_part_of_table(folder: Path, path: Path) -> bool:
    """Whether a reader of `folder` would come upon `path` once it exists, even through a link."""
    target, visited = real_path(path), set()
    for place, subfolders, files in os.walk(folder, followlinks=True):
        here = real_path(Path(place))
        if here in visited:  # links can lead in a circle
            subfolders.clear()
            continue
        visited.add(here)
        subfolders[:] = [name for name in subfolders if not is_passed_over(name)]
        if target.is_relative_to(here) and not any(
            map(is_passed_over, target.relative_to(here).parts)
        ):
            return True
        if any(real_path(here / name) == target for name in files if not is_passed_over(name)):
            return True
    return False
